// Tabs that share a key, and a user's wallet in place of one.

import assert from "node:assert/strict";
import { parseEther, parseGwei, toHex } from "viem";
import { parseSiweMessage } from "viem/siwe";
import { freshAddress } from "./support/devnet.mjs";
import { setUp } from "./support/fixture.mjs";
import { until } from "./support/process.mjs";
import { decline, newWallet, signAtRandom } from "./support/wallet.mjs";

const { test, devnet, site, profile } = await setUp("--nodes", "2");
const read = (parp) => parp("eth_getBalance", freshAddress(), "latest");
const control = (parp) => parp.page.context().newCDPSession(parp.page);

async function crash(parp) {
  const crashed = parp.page.waitForEvent("crash");
  (await control(parp)).send("Page.crash").catch(() => undefined);
  await crashed;
}

/** Stops every thread of the tab's process, as a phone does. Returns the function that lets it go on. */
async function freeze(t, parp) {
  const browser = await parp.page.context().browser().newBrowserCDPSession();
  const usage = async () =>
    new Map(
      (await browser.send("SystemInfo.getProcessInfo")).processInfo
        .filter(({ type }) => type === "renderer")
        .map(({ id, cpuTime }) => [id, cpuTime]),
    );
  // The tab's process is the one that does this work.
  const pid = await until("its process is found", async () => {
    const before = await usage();
    await parp.run(() => {
      for (const end = performance.now() + 400; performance.now() < end;);
    });
    const busy = [...(await usage())].filter(([id, time]) => time - before.get(id) > 0.15);
    return busy.length === 1 && busy[0][0];
  });
  process.kill(pid, "SIGSTOP");
  let isFrozen = true;
  const thaw = () => void (isFrozen &&= !process.kill(pid, "SIGCONT"));
  t.signal.addEventListener("abort", thaw);
  return thaw;
}

test("the daily limit holds over tabs, a reload, a crash and a freeze", async (t) => {
  const { key, address, sent } = await devnet.fundedKey();
  const options = { key, channels: 1, dailyLimit: "120 gwei" };
  const { open } = await profile(t);
  let answers = 0;
  const readSome = async (parp) => {
    for (let count = 0; count < 5; count++, answers++) assert.equal(await read(parp), "0x0");
  };
  const first = await open(options);
  await first.ready();
  const second = await open(options);
  await Promise.all([readSome(first), readSome(second)]);
  await crash(first);
  await readSome(second);
  await second.page.close();

  const third = await open(options);
  const fourth = await open(options);
  await readSome(fourth);
  const thaw = await freeze(t, third);
  await readSome(fourth).finally(thaw);
  await readSome(third);

  const spendAll = async (parp) => {
    for (;;) await read(parp).then(() => answers++);
  };
  await Promise.all([third, fourth].map((parp) => assert.rejects(spendAll(parp), /raise the option `dailyLimit`/)));
  assert.equal(await sent(), 1);
  assert.ok(answers > 60 && answers <= 120, `${answers} answers`);

  const before = await devnet.chain.getBalance({ address });
  await third.close();
  const [{ hash }] = (await devnet.chain.getBlock({ includeTransactions: true })).transactions;
  const { gasUsed, effectiveGasPrice } = await devnet.chain.getTransactionReceipt({ hash });
  const refund = (await devnet.chain.getBalance({ address })) - before + gasUsed * effectiveGasPrice;
  assert.ok(parseEther("0.01") - refund <= parseGwei("120"), `${refund} wei came back`);
  await until("the other tab has stopped too", async () => (await fourth.events("disconnect")).at(-1).code === 4900);
});

test("a subscription misses and repeats nothing when its owner is frozen", async (t) => {
  const options = { key: (await devnet.fundedKey()).key, channels: 1 };
  const { open } = await profile(t);
  const owner = await open(options);
  await owner.ready();
  const other = await open(options);
  await devnet.synced(other);
  await other("eth_subscribe", "newHeads");
  const numbers = async () => (await other.events("message")).map(({ data }) => data.result.number);
  const mined = [await devnet.emitLogs(1)];
  await until("the first has come", async () => (await numbers()).length === 1);
  const thaw = await freeze(t, owner);
  mined.push(await devnet.emitLogs(1), await devnet.emitLogs(1));
  await until("the next two have come", async () => (await numbers()).length >= 3).finally(thaw);
  mined.push(await devnet.emitLogs(1));
  await read(owner);
  await until("the last has come", async () => (await numbers()).at(-1) === mined.at(-1));
  assert.deepEqual(await numbers(), mined);
});

test("a plain account signs in twice, and cleared storage costs it no gas", async (t) => {
  const wallet = await newWallet(devnet);
  const options = { wallet: wallet.request, channels: 1 };
  const { open } = await profile(t);
  const parp = await open(options);
  await parp.ready();
  const payer = (await parp("parp_status")).wallet;
  assert.notEqual(payer, wallet.address.toLowerCase());
  const { domain, address, chainId } = parseSiweMessage(wallet.signed[0]);
  assert.deepEqual([domain, address, chainId], [new URL(site.url).host, wallet.address, devnet.definition.id]);
  await parp.page.close();
  await read(await open(options));
  assert.equal(wallet.signed.length, 2);

  const cleared = await (await profile(t)).open(options);
  await cleared.ready();
  wallet.asked.length = 0;
  assert.equal(await read(cleared), "0x0");
  assert.deepEqual(await cleared("eth_accounts"), [wallet.address.toLowerCase()]);
  assert.deepEqual(wallet.asked, ["eth_accounts"]);
  assert.deepEqual([await wallet.sent(), await devnet.chain.getTransactionCount({ address: payer })], [1, 1]);

  await cleared.close();
  await until("all but the gas is back", async () => (await wallet.balance()) > parseEther("0.999"));
});

test("a signer that never signs the same twice opens the channels itself, and gets all of them back", async (t) => {
  const wallet = await newWallet(devnet, signAtRandom);
  const options = { wallet: wallet.request, channels: 1, budget: "0.1 ether" };
  const { context, open } = await profile(t);
  const parp = await open(options);
  await parp.ready();
  assert.equal((await parp("parp_status")).wallet, wallet.address.toLowerCase());
  await parp.page.close();
  assert.equal(await read(await open(options)), "0x0");
  assert.deepEqual([wallet.signed.length, await wallet.sent()], [2, 1]);
  await context.close();

  // With its storage the session key is gone. The swarm finds that channel, since this wallet searches no logs.
  wallet.handlers.eth_getLogs = () => Promise.reject(new Error("the range is too wide"));
  const cleared = await (await profile(t)).open(options);
  await cleared.ready();
  assert.ok((await wallet.balance()) < parseEther("0.8"));
  const { eth_sendTransaction } = wallet.handlers;
  wallet.handlers.eth_sendTransaction = decline;
  await assert.rejects(cleared.close(), { code: 4001, message: /User rejected/ });
  wallet.handlers.eth_sendTransaction = eth_sendTransaction;
  const closing = cleared.close();
  await until("the dispute window has begun", async () => (await wallet.sent()) === 4);
  await devnet.chain.request({ method: "evm_increaseTime", params: [toHex(31)] });
  await devnet.emitLogs(1);
  await closing;
  assert.ok((await wallet.balance()) > parseEther("0.998"));
});

test("a user who says no is not asked again, and nothing is sent on another chain", async (t) => {
  const { open } = await profile(t);
  await assert.rejects(open({ wallet: (await newWallet(devnet, decline)).request }), { code: 4001 });

  // As a smart account's, this signature is always the same and recovers to no account.
  const wallet = await newWallet(devnet, () => `0x${"11".repeat(64)}1b`);
  wallet.handlers.eth_sendTransaction = decline;
  const parp = await open({ wallet: wallet.request });
  await until("it is refused", async () =>
    /wallet has not sent.*User rejected/.test((await parp("parp_status")).problem),
  );
  await devnet.emitLogs(1);
  await devnet.synced(parp);
  await assert.rejects(read(parp), /wallet has not sent/);

  Object.assign(wallet.handlers, { eth_chainId: () => "0x1", wallet_switchEthereumChain: () => null });
  await assert.rejects(parp("eth_sendTransaction", { from: wallet.address, to: freshAddress() }), { code: 4901 });
  await assert.rejects(parp("wallet_switchEthereumChain", { chainId: "0x1" }), { code: 4901 });
  assert.equal(wallet.asked.filter((method) => method === "eth_sendTransaction").length, 1);
});
