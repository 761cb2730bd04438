"""Work on whole tables and data directories, which the executables start."""
