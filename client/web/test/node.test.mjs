// The package in Node, under the libraries that dapps use.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import fs from "node:fs";
import path from "node:path";
import { after, test } from "node:test";
import * as wagmi from "@wagmi/core";
import { BrowserProvider } from "ethers";
import { createPublicClient, createWalletClient, custom } from "viem";
import { privateKeyToAccount } from "viem/accounts";
import { freshAddress, startDevnet } from "./support/devnet.mjs";
import { scratch, start } from "./support/process.mjs";
import { install } from "./support/site.mjs";
import { newWallet } from "./support/wallet.mjs";

const root = install();
fs.writeFileSync(path.join(root, "index.js"), 'export * from "@parp/client";');
const { createProvider } = await import(path.join(root, "index.js"));
const devnet = await startDevnet("--nodes", "1");
after(devnet.stop);
const settings = () => ({ network: devnet.networkPath, dataDir: scratch(), channels: 1 });

test("viem, ethers and wagmi use it unchanged", async (t) => {
  const wallet = await newWallet(devnet);
  const provider = await createProvider({ ...settings(), wallet, budget: 10n ** 15n });
  t.after(provider.stop);
  await provider.ready();
  const to = freshAddress();
  const chain = devnet.definition;

  const account = privateKeyToAccount((await devnet.fundedKey()).key);
  await devnet.synced((method) => provider.request({ method }));
  const viem = createPublicClient({ transport: custom(provider), pollingInterval: 50 });
  const hash = await createWalletClient({ account, chain, transport: custom(provider) }).sendTransaction({
    to,
    value: 1n,
  });
  assert.equal((await viem.waitForTransactionReceipt({ hash })).status, "success");

  const ethers = new BrowserProvider(provider, undefined, { pollingInterval: 50 });
  t.after(() => ethers.destroy());
  await (await (await ethers.getSigner()).sendTransaction({ to, value: 2n })).wait();

  // Its connector wants to be in a page.
  globalThis.window = new EventTarget();
  t.after(() => delete globalThis.window);
  const config = wagmi.createConfig({
    chains: [chain],
    transports: { [chain.id]: custom(provider) },
    pollingInterval: 50,
  });
  await wagmi.connect(config, { connector: wagmi.injected({ target: { id: "parp", name: "PARP", provider } }) });
  await wagmi.waitForTransactionReceipt(config, { hash: await wagmi.sendTransaction(config, { to, value: 4n }) });
  assert.equal((await wagmi.getBalance(config, { address: to })).value, 7n);
});

test("their types take it", () => {
  fs.copyFileSync(path.join(import.meta.dirname, "dapp.ts"), path.join(root, "dapp.ts"));
  const tsc = path.join(import.meta.dirname, "../node_modules/.bin/tsc");
  const flags = ["--noEmit", "--strict", "--skipLibCheck", "--module", "nodenext", "--target", "es2022"];
  execFileSync(tsc, [...flags, "dapp.ts"], { cwd: root, stdio: ["ignore", 2, 2] });
});

test("a signature gives the key that it always gave", async (t) => {
  const account = privateKeyToAccount(`0x${"42".repeat(32)}`);
  const handlers = {
    eth_accounts: () => [account.address],
    personal_sign: ([raw]) => account.signMessage({ message: { raw } }),
  };
  const wallet = { request: async ({ method, params }) => handlers[method](params) };
  const provider = await createProvider({ ...settings(), wallet });
  t.after(provider.stop);
  assert.equal(
    (await provider.request({ method: "parp_status" })).wallet,
    "0xa2913693dd8be28d3279735bed6a0f8dc7535990",
  );
});

test("a store is for one program, outlasts a kill, and is never taken for empty when it is damaged", async () => {
  const { key, sent } = await devnet.fundedKey();
  const options = { ...settings(), key };
  const program = `
    import { createProvider } from "@parp/client";
    const provider = await createProvider(${JSON.stringify(options)});
    await provider.ready();
    await provider.request({ method: "eth_getBalance", params: ["${freshAddress()}", "latest"] });
    await (process.argv[1] ? process.kill(process.pid, "SIGKILL") : provider.stop());`;
  const run = (...args) => start(process.execPath, ["--input-type=module", "--eval", program, ...args], { cwd: root });
  assert.equal(await run().ended, 0);
  assert.equal(await run("die").ended, null);

  const journal = path.join(
    options.dataDir,
    fs.readdirSync(options.dataDir).find((name) => name.endsWith(".jsonl")),
  );
  fs.appendFileSync(journal, '[["ledger","{');
  const provider = await createProvider(options);
  await provider.ready();
  assert.ok(BigInt((await provider.request({ method: "parp_status" })).spent_today) >= 2n * 10n ** 9n);
  await assert.rejects(createProvider(options), /has a provider with this key/);
  const other = run();
  assert.equal(await other.ended, 1);
  assert.match(other.output(), new RegExp(`process ${process.pid} has a provider`));
  await provider.stop();
  assert.equal(await sent(), 1);

  fs.writeFileSync(journal, "");
  await assert.rejects(createProvider(options), /line 1 of .* is damaged/);
});
