// Streams 16-bit PCM from stdin to stdout through a graph from
//   mf-export-onnx --output=audio --online=true filter.onnx
// Usage: node filter.js filter.onnx [strength] < noisy.raw > enhanced.raw
process.env.ORT_DISABLE_TELEMETRY = "1";
const fs = require("node:fs");
const { pipeline } = require("node:stream/promises");
const ort = require("onnxruntime-node");

const [path, strength = "0.5"] = process.argv.slice(2);
const model = fs.readFileSync(path);

// The package has no call for metadata. In the file, a key is followed by two bytes and its value.
function size(key) {
  const start = model.lastIndexOf(`${key}\x12`) + key.length + 2;
  return Number(model.toString("latin1", start, start + model[start - 1]));
}

async function* enhance(source) {
  const session = await ort.InferenceSession.create(model, { intraOpNumThreads: 1 });
  const [block, delay] = [size("block_size"), size("delay")];
  const inputs = { strength: new ort.Tensor("float32", [Number(strength)], [1]) };
  const states = session.inputMetadata.filter(({ name }) => name.startsWith("state_"));
  for (const { name, type, shape } of states) {
    const dims = [1, ...shape.slice(1)]; // A batch of one.
    inputs[name] = new ort.Tensor(type, Array(dims.reduce((a, b) => a * b)).fill(0), dims);
  }

  let pending = Buffer.alloc(0);
  let received = 0; // Bytes of input.
  let position = -2 * delay; // Of the next block's output, in those bytes.

  async function* wholeBlocks() {
    for (; pending.length >= 2 * block; pending = pending.subarray(2 * block)) {
      const samples = Float32Array.from({ length: block }, (_, n) => pending.readInt16LE(2 * n));
      inputs.samples = new ort.Tensor("float32", samples.map((x) => x / 32768), [1, block]);
      const outputs = await session.run(inputs);
      for (const { name } of states) inputs[name] = outputs[`next_${name}`];
      const pcm = Buffer.alloc(2 * block);
      outputs.enhanced.data.forEach((x, n) => {
        pcm.writeInt16LE(Math.max(-32768, Math.min(32767, Math.round(x * 32768))), 2 * n);
      });
      yield pcm.subarray(Math.max(0, -position), Math.max(0, received - position));
      position += 2 * block;
    }
  }

  for await (const chunk of source) {
    received += chunk.length;
    pending = Buffer.concat([pending, chunk]);
    yield* wholeBlocks();
  }
  pending = Buffer.concat([pending, Buffer.alloc(2 * (delay + block))]); // Brings out the end.
  yield* wholeBlocks();
}

pipeline(process.stdin, enhance, process.stdout);
