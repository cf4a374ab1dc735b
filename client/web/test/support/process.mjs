import { spawn } from "node:child_process";
import { once } from "node:events";
import fs from "node:fs";
import net from "node:net";
import os from "node:os";
import path from "node:path";
import { setTimeout as sleep } from "node:timers/promises";

const root = fs.mkdtempSync(path.join(os.tmpdir(), "parp-web-"));
const children = new Set();
process.on("exit", (code) => {
  for (const child of children) child.kill("SIGKILL");
  // After a failure the logs stay.
  if (code === 0) fs.rmSync(root, { recursive: true, force: true, maxRetries: 3 });
});

export const scratch = () => fs.mkdtempSync(path.join(root, "x"));

/** Starts a program, which ends with this process at the latest. */
export function start(program, args, options) {
  const log = path.join(scratch(), "log");
  const output = fs.openSync(log, "w");
  const child = spawn(program, args, { stdio: ["ignore", output, output], ...options });
  children.add(child);
  const ended = once(child, "exit").then(([code]) => (children.delete(child), code));
  return { ended, output: () => fs.readFileSync(log, "utf8"), stop: (signal) => (child.kill(signal), ended) };
}

export async function freePort() {
  const server = net.createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address();
  await new Promise((resolve) => server.close(resolve));
  return port;
}

/** Resolves to the first result of `look` that is truthy. The limit only ends a test that hangs. */
export async function until(what, look) {
  const deadline = Date.now() + 90_000;
  for (;;) {
    let cause;
    const result = await (async () => look())().catch((error) => void (cause = error));
    if (result) return result;
    if (Date.now() > deadline) throw new Error(`it never came true that ${what}`, { cause });
    await sleep(50);
  }
}
