import fs from "node:fs";
import path from "node:path";
import { createPublicClient, createWalletClient, defineChain, http, parseAbi, parseEther, toHex } from "viem";
import { generatePrivateKey, mnemonicToAccount, privateKeyToAccount } from "viem/accounts";
import { freePort, scratch, start, until } from "./process.mjs";

const target = process.env.CARGO_TARGET_DIR ?? path.join(import.meta.dirname, "../../../../target");
export const program = (name) => path.resolve(process.env.PARP_BIN ?? path.join(target, "debug"), name);
export const freshAddress = () => privateKeyToAccount(generatePrivateKey()).address;

export async function startDevnet(...flags) {
  const dir = scratch();
  const web = path.join(import.meta.dirname, "../../dist");
  const child = start(program("parp-sim"), [
    "devnet",
    "--dir",
    dir,
    "--port",
    await freePort(),
    "--web",
    web,
    ...flags,
  ]);
  const described = until("the devnet is up", () => JSON.parse(fs.readFileSync(path.join(dir, "devnet.json"))));
  const description = await described.catch(() => Promise.reject(new Error(child.output())));
  const transport = http(description.chain_rpc);
  const chain = createPublicClient({ transport, pollingInterval: 50, cacheTime: 0 });
  const definition = defineChain({
    id: await chain.getChainId(),
    name: "devnet",
    nativeCurrency: { name: "Ether", symbol: "ETH", decimals: 18 },
    rpcUrls: { default: { http: [] } },
  });
  // anvil's account 0 is the devnet's own.
  const account = mnemonicToAccount(`${"test ".repeat(11)}junk`, { addressIndex: 1 });
  const funder = createWalletClient({ account, transport, chain: definition });
  const send = async (transaction) =>
    chain.waitForTransactionReceipt({ hash: await funder.sendTransaction(transaction) });
  const abi = parseAbi(["function stakeOf(address) view returns (uint256)"]);
  return {
    ...description,
    networkPath: description.network,
    network: fs.readFileSync(description.network, "utf8"),
    chain,
    definition,
    send,
    stop: () => child.stop(),
    async fundedKey(ether = "1") {
      const key = generatePrivateKey();
      const { address } = privateKeyToAccount(key);
      await send({ to: address, value: parseEther(ether) });
      return { key, address, sent: () => chain.getTransactionCount({ address }) };
    },
    /** Mines a block with this many logs of 128 bytes, and returns its number. */
    async emitLogs(count) {
      // Code that counts down, with a LOG1 for each number.
      const data = `0x61${count.toString(16).padStart(4, "0")}5b8060806000a1600190038060035700`;
      return toHex((await send({ data, gas: 16_000_000n })).blockNumber);
    },
    stakeOf: (node) =>
      chain.readContract({ address: description.deposits, abi, functionName: "stakeOf", args: [node] }),
    /** Waits until a provider has the chain's head. */
    async synced(ask) {
      const number = await chain.getBlockNumber();
      await until("the head has arrived", async () => BigInt(await ask("eth_blockNumber")) >= number);
    },
  };
}
