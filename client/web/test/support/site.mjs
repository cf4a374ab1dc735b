// A new Vite project with the packed tarball and no configuration, and Chromium to visit it.

import { execFileSync } from "node:child_process";
import fs from "node:fs";
import path from "node:path";
import { gzipSync } from "node:zlib";
import { chromium } from "playwright-core";
import * as vite from "vite";
import { freePort, scratch } from "./process.mjs";

const PACKAGE = path.join(import.meta.dirname, "../..");
const PAGE = `<!doctype html><link rel="icon" href="data:,"><script type="module">
import { createProvider } from "@parp/client";
window.createProvider = createProvider;
</script>`;

/** Returns the project's folder. */
export function install() {
  const root = scratch();
  const modules = path.join(root, "node_modules");
  const tarball = fs.readdirSync(path.join(PACKAGE, "dist")).find((name) => name.endsWith(".tgz"));
  fs.mkdirSync(path.join(modules, "@parp/client"), { recursive: true });
  execFileSync("tar", [
    "xzf",
    path.join(PACKAGE, "dist", tarball),
    "--strip-components=1",
    "-C",
    path.join(modules, "@parp/client"),
  ]);
  for (const name of ["ws", "viem", "ethers", "@wagmi"]) {
    fs.symlinkSync(path.join(PACKAGE, "node_modules", name), path.join(modules, name));
  }
  fs.writeFileSync(path.join(root, "package.json"), '{ "private": true, "type": "module" }');
  fs.writeFileSync(path.join(root, "index.html"), PAGE);
  return root;
}

export async function build(root) {
  await vite.build({ root, logLevel: "warn" });
  const files = fs
    .readdirSync(path.join(root, "dist"), { recursive: true })
    .map((name) => path.join(root, "dist", name));
  const sizes = files
    .filter((file) => fs.statSync(file).isFile())
    .map((file) => gzipSync(fs.readFileSync(file)).length);
  return sizes.reduce((sum, size) => sum + size);
}

/** Serves what was built, or with `isDevelopment` the source. */
export async function serve(root, { https, isDevelopment } = {}) {
  const place = { host: "127.0.0.1", port: await freePort(), https };
  const settings = { root, logLevel: "warn", server: place, preview: place };
  const server = await (isDevelopment ? (await vite.createServer(settings)).listen() : vite.preview(settings));
  return { url: `http${https ? "s" : ""}://127.0.0.1:${place.port}/`, stop: () => server.close() };
}

function launchOptions(flags) {
  const folders = process.env.PATH.split(path.delimiter);
  const paths = ["chromium", "chromium-browser", "google-chrome"].flatMap((name) =>
    folders.map((folder) => path.join(folder, name)),
  );
  const executablePath = paths.find((file) => fs.existsSync(file));
  const loopbackOnly = ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"];
  return executablePath && { executablePath, args: [...loopbackOnly, ...flags] };
}

/** Its contexts are like private windows. */
export function launch(...flags) {
  const options = launchOptions(flags);
  return options && chromium.launch(options);
}

/** One context with its caches on disk, as a user has. */
export function launchWithProfile() {
  return chromium.launchPersistentContext(scratch(), launchOptions([]));
}

/** Opens a tab with a provider, and returns a function that asks it. `wallet` stands for an injected one's `request`. */
export async function openTab(context, url, { wallet, ...options }) {
  const page = await context.newPage();
  const outcomeOf = (request) =>
    wallet(request).then(
      (result) => ({ result }),
      ({ code, message }) => ({ error: { code, message } }),
    );
  if (wallet) await page.exposeFunction("askWallet", outcomeOf);
  await page.goto(url);
  await page.waitForFunction(() => window.createProvider);
  /** Runs `work` in the page, and keeps the code and data of its error. */
  async function run(work, argument) {
    const source = `Promise.resolve((${work})(${JSON.stringify(argument)})).then((result) => ({ result }),
      ({ code, message, data }) => ({ error: { code, message, data } }))`;
    const { result, error } = await page.evaluate(source);
    if (error) throw Object.assign(new Error(), error);
    return result;
  }
  await run(async (options) => {
    const request = async (request) => {
      const { result, error } = await window.askWallet(request);
      return error ? Promise.reject(error) : result;
    };
    window.parp = await window.createProvider(window.askWallet ? { ...options, wallet: { request } } : options);
    window.events = [];
    for (const name of ["connect", "disconnect", "message"]) {
      window.parp.on(name, (value) => window.events.push({ name, ...value }));
    }
  }, options);
  const ask = (method, ...params) => run((request) => window.parp.request(request), { method, params });
  return Object.assign(ask, {
    page,
    run,
    ready: () => run(() => window.parp.ready()),
    close: () => run(() => window.parp.close()),
    events: (name) => run((name) => window.events.filter((event) => event.name === name), name),
  });
}
