// One tab, as a dapp uses it.

import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { parseEther } from "viem";
import { freshAddress } from "./support/devnet.mjs";
import { setUp } from "./support/fixture.mjs";
import { until } from "./support/process.mjs";
import { serve } from "./support/site.mjs";

const { test, devnet, root, site, bytes, profile } = await setUp("--nodes", "3", "--liars", "1");

test("the download is under 2 MB", () => assert.ok(bytes < 2e6, `${bytes} bytes`));

test("the demo shows each answer's bill, and gets the liar slashed", async (t) => {
  const page = await (await profile(t)).context.newPage();
  await page.goto(devnet.demo);
  const shows = (id, pattern) =>
    until(`#${id} shows ${pattern}`, async () => pattern.test(await page.innerText(`#${id}`)));
  await shows("balances", /1\.28 ether[^]*128 DEMO[^]*0\.75 ether[^]*75 DEMO/);
  await shows("history", /minted[^]*120 DEMO[^]*5 transfers\s+sold by/);
  await page.fill("[name=address]", freshAddress());
  await page.click("button");
  await shows("balances", /refused: a false answer from 0x[^]*sold by 0x\S+ · 1 gwei · [\d,]+ bytes/);
  await shows("story", /signed a lie[^]*has taken the stake/);
  assert.equal(await devnet.stakeOf(devnet.nodes.find(({ liar }) => liar).address), 0n);
  const folder = process.env.PARP_SCREENSHOTS;
  for (const [colorScheme, width] of ["light", "dark"].flatMap((scheme) =>
    [1100, 360].map((width) => [scheme, width]),
  )) {
    await page.emulateMedia({ colorScheme });
    await page.setViewportSize({ width, height: 600 });
    assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), width);
    if (folder) await page.screenshot({ path: path.join(folder, `demo-${colorScheme}-${width}.png`), fullPage: true });
  }
});

test("a page reads, follows and closes, and fetches nothing but its own files", async (t) => {
  fs.writeFileSync(path.join(root, "dist/network.toml"), `\ufeff${devnet.network.replaceAll("\n", "\r\n")}`);
  const { context, open } = await profile(t);
  const fetched = [];
  context.on("request", (request) => fetched.push(request.url()));
  const { key, address } = await devnet.fundedKey();
  const parp = await open({ key, network: "/network.toml", channels: 2, budget: "0.2 ether" });
  await parp.ready();
  await until("it says that it is connected", async () => (await parp.events("connect")).length);
  assert.deepEqual(await parp.events("connect"), [{ name: "connect", chainId: await parp("eth_chainId") }]);
  assert.ok((await devnet.chain.getBalance({ address })) < parseEther("0.81"));

  const subscription = await parp("eth_subscribe", "logs", {});
  await devnet.emitLogs(2);
  await until("both logs have come", async () => (await parp.events("message")).length === 2);
  assert.equal((await parp.events("message"))[0].data.subscription, subscription);
  assert.deepEqual(
    [await parp("eth_unsubscribe", subscription), await parp("eth_unsubscribe", subscription)],
    [true, false],
  );

  // An answer of megabytes, which crosses to the page in pieces.
  const block = await devnet.emitLogs(8000);
  await devnet.synced(parp);
  const gist = (logs) => logs.map(({ topics, data, logIndex }) => topics + data + logIndex);
  const [receipt] = await devnet.chain.request({ method: "eth_getBlockReceipts", params: [block] });
  assert.deepEqual(gist((await parp("eth_getBlockReceipts", block))[0].logs), gist(receipt.logs));
  assert.equal((await parp.events("message")).length, 2);

  // Code that reverts with one byte.
  const revert = parp("eth_call", { data: "0x602a6000526001601ffd" }, "latest");
  await assert.rejects(revert, { code: 3, message: "execution reverted", data: "0x2a" });
  await assert.rejects(parp("eth_mine"), { code: -32601, message: /eth_mine does not exist/ });
  await assert.rejects(parp("eth_getBalance", "me"), { code: -32602 });
  await assert.rejects(parp("eth_subscribe", "syncing"), { code: -32602 });
  await assert.rejects(
    parp.run(() => window.parp.request()),
    { code: -32600 },
  );

  await parp.close();
  assert.ok((await devnet.chain.getBalance({ address })) > parseEther("0.99"));
  assert.equal((await parp.events("disconnect")).at(-1).code, 4900);
  await assert.rejects(parp("eth_blockNumber"), { code: 4900, message: /closed/ });
  assert.deepEqual(
    fetched.filter((url) => !url.startsWith(site.url)),
    [],
  );
});

test("a wide search for logs is bonded by two nodes", async (t) => {
  const parp = await (await profile(t)).open({ key: (await devnet.fundedKey()).key });
  const fromBlock = await devnet.emitLogs(1);
  for (let block = 0; block < 65; block++) await devnet.emitLogs(1);
  await devnet.synced(parp);
  const filter = { fromBlock, topics: [`0x${"1".padStart(64, "0")}`] };
  await until("the nodes have indexed them", async () => {
    assert.equal((await parp("eth_getLogs", filter)).length, 66);
    return (await parp("parp_status")).log_searches.bonded > 0;
  });
});

test("it works on Vite's development server", async (t) => {
  const { open } = await profile(t);
  const development = await serve(root, { isDevelopment: true });
  t.after(development.stop);
  const parp = await open({ key: (await devnet.fundedKey()).key, channels: 1 }, development.url);
  await parp.ready();
  assert.equal(await parp("eth_getBalance", freshAddress(), "latest"), "0x0");
});

test("what is wrong with an option is named", async (t) => {
  const { open } = await profile(t);
  const key = `0x${"11".repeat(32)}`;
  const table = [
    [{ key: undefined }, /either `key` or `wallet`/],
    [{ key: "0x1234" }, /`key`.*64 hex digits/],
    [{ key: "00".repeat(32) }, /`key`.*no private key/],
    [{ dailylimit: "1 gwei" }, /`dailylimit`.*dailyLimit/],
    [{ budget: 1 }, /`budget`.*bigint/],
    [{ budget: "0" }, /`budget`.*above 0/],
    [{ maxPrice: "5" }, /`maxPrice`.*ether, gwei or wei/],
    [{ channels: 1.5 }, /`channels`.*1 to 16/],
    [{ peers: ["node.example"] }, /`peers`.*multiaddr/],
    [{ network: "version = 1\nname = " }, /`network`.*line 2/],
    [{ network: "/missing.toml" }, /`network`.*missing.toml.*web page/],
    [{ network: devnet.demo + "network.toml" }, /`network`.*serve it with the page/],
  ];
  for (const [options, message] of table) await assert.rejects(open({ key, ...options }), { code: -32602, message });
});

test("a page says why it cannot read, in the words of its options", async (t) => {
  const { open } = await profile(t);
  const problemOf = async (parp) => (await parp("parp_status")).problem;
  const poor = await open({ key: `0x${"12".repeat(32)}` });
  await until("it lacks funds", async () =>
    /Send ether to it, or lower the option `budget`/.test(await problemOf(poor)),
  );
  const network = devnet.network.replace(/peers = \[.*\]/, 'peers = ["/ip4/127.0.0.1/udp/9/quic-v1"]');
  const alone = await open({ key: `0x${"13".repeat(32)}`, network });
  await until("it has no peer", async () => /a page needs a secure WebSocket/.test(await problemOf(alone)));
});
