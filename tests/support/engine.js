// Runs the Perfetto UI's Trace Processor worker under Node, with its RPC bytes on stdin and stdout.
// Usage: node engine.js DIRECTORY_OF_engine_bundle.js
const fs = require("node:fs");
const path = require("node:path");
const vm = require("node:vm");

const directory = process.argv[2];

class FileRequest {
  open(_method, url) {
    this.file = path.join(directory, path.basename(url));
  }
  send() {
    this.status = 200;
    this.response = new Uint8Array(fs.readFileSync(this.file)).buffer;
  }
}

const worker = {
  location: { href: "file:///engine_bundle.js" },
  XMLHttpRequest: FileRequest,
  WorkerGlobalScope: class {},
  console: new console.Console(process.stderr),
  ...{ TypeError, TextDecoder, Uint8Array, WebAssembly, crypto, performance, setTimeout },
};
worker.self = worker;
vm.runInNewContext(fs.readFileSync(path.join(directory, "engine_bundle.js"), "utf8"), worker);

// The worker finishes setting itself up in a promise, so it gets its port a turn later.
setImmediate(() => {
  const port = { postMessage: (bytes) => process.stdout.write(bytes) };
  worker.onmessage({ data: port });
  process.stdin.on("data", (bytes) => port.onmessage({ data: new Uint8Array(bytes) }));
});
