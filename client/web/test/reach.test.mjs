// How an https page reaches nodes: by a certificate that is renewed, and through a relay.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { createHash, X509Certificate } from "node:crypto";
import fs from "node:fs";
import path from "node:path";
import tls from "node:tls";
import { generatePrivateKey } from "viem/accounts";
import { freshAddress, program } from "./support/devnet.mjs";
import { setUp } from "./support/fixture.mjs";
import { freePort, scratch, start, until } from "./support/process.mjs";
import { launch, openTab, serve } from "./support/site.mjs";

const { test, devnet, root, profile } = await setUp("--nodes", "2");

function newCertificate() {
  const cwd = scratch();
  const flags =
    "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1";
  execFileSync("openssl", [...flags.split(" "), "-keyout", "key", "-out", "cert"], { cwd, stdio: "ignore" });
  const [cert, key] = ["cert", "key"].map((name) => fs.readFileSync(path.join(cwd, name), "utf8"));
  return { cert, key };
}

/** Stakes one more node with the operator's own commands. */
async function stakeNode(t) {
  const cwd = scratch();
  const write = (name, text) => fs.writeFileSync(path.join(cwd, name), text, { mode: 0o600 });
  write("node.key", generatePrivateKey());
  write("owner.key", (await devnet.fundedKey("3")).key);
  const common = `--network ${devnet.networkPath} --backend ${devnet.chain_rpc} --key node.key`;
  const launch = (line) => start(program("parp-node"), `${line} ${common}`.split(" "), { cwd });
  const staking = launch("stake --owner-key owner.key --amount 1ether --gas 1ether");
  assert.equal(await staking.ended, 0, staking.output());
  function run(flags) {
    const node = launch(
      `run --data-dir data --status-port 0 --poll-interval 50ms --listen /ip4/127.0.0.1/tcp/0 ${flags}`,
    );
    t.after(() => node.stop());
    return node;
  }
  return { write, run };
}

test("an https page reaches a node by its certificate, which is renewed while it runs", async (t) => {
  const [old, renewed] = [newCertificate(), newCertificate()];
  const { write, run } = await stakeNode(t);
  const port = await freePort();
  const address = `/ip4/127.0.0.1/tcp/${port}/tls/ws`;
  const flags = `--listen ${address} --tls-cert chain.pem --tls-key key.pem`;
  const refuses = async (flags, words) => {
    const node = run(flags);
    assert.equal(await node.ended, 2, node.output());
    assert.match(node.output(), words);
  };
  await refuses(`--listen ${address}`, /tls\/ws needs one.*--tls-cert/);
  await refuses(flags, /cannot read chain.pem/);
  write("chain.pem", `\ufeff${old.cert.replaceAll("\n", "\r\n")}`);
  write("key.pem", old.cert);
  await refuses(flags, /no whole "BEGIN PRIVATE KEY"/);
  write("key.pem", "-----BEGIN PRIVATE KEY-----\nAAAA\n-----END PRIVATE KEY-----\n");
  await refuses(flags, /no whole "BEGIN PRIVATE KEY"/);
  write("key.pem", renewed.key);
  await refuses(flags, /key does not fit/);
  write("key.pem", old.key);
  const node = run(flags);
  await until("it listens", () => node.output().includes(`listening on ${address}`));

  // The browser trusts only the later certificate.
  const publicKey = new X509Certificate(renewed.cert).publicKey.export({ type: "spki", format: "der" });
  const browser = await launch(
    `--ignore-certificate-errors-spki-list=${createHash("sha256").update(publicKey).digest("base64")}`,
  );
  const site = await serve(root, { https: renewed });
  t.after(() => Promise.all([browser.close(), site.stop()]));
  const network = devnet.network.replace(/peers = \[.*\]/, `peers = ["${address}"]`);
  const parp = await openTab(await browser.newContext(), site.url, { network, key: (await devnet.fundedKey()).key });
  await until("it is refused", async () => /certificate is not valid/.test((await parp("parp_status")).problem));

  write("chain.pem", renewed.cert);
  await until("half of a renewal is noticed", () => node.output().includes("the old TLS certificate stays"));
  await new Promise((resolve, reject) => {
    const socket = tls
      .connect({ host: "127.0.0.1", port, ca: old.cert }, () => resolve(socket.destroy()))
      .on("error", reject);
  });
  write("key.pem", renewed.key);
  await parp.ready();
  assert.equal(await parp("eth_getBalance", freshAddress(), "latest"), "0x0");
});

test("a node without a WebSocket sells to a page through a relay", async (t) => {
  const node = (await stakeNode(t)).run("--price 7wei");
  await until("it listens", () => node.output().includes("listening on"));
  const parp = await (await profile(t)).open({ key: (await devnet.fundedKey()).key, maxPrice: "7 wei" });
  await parp.ready();
  assert.equal(await parp("eth_getBalance", freshAddress(), "latest"), "0x0");
  assert.deepEqual(
    (await parp("parp_status")).purchases.map(({ price }) => price),
    ["7"],
  );
});
