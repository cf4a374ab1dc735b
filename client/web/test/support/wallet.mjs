import { secp256k1 } from "@noble/curves/secp256k1";
import { createWalletClient, hashMessage, hexToString, http, serializeSignature, toHex } from "viem";
import { privateKeyToAccount } from "viem/accounts";

/** Signs as a threshold signer does: validly, and never the same way twice. */
export function signAtRandom(key, raw) {
  const { r, s, recovery } = secp256k1.sign(hashMessage({ raw }).slice(2), key.slice(2), {
    lowS: true,
    extraEntropy: true,
  });
  return serializeSignature({ r: toHex(r, { size: 32 }), s: toHex(s, { size: 32 }), yParity: recovery });
}

/** An injected wallet for a funded account. It notes what it is asked, and its `handlers` can be replaced. */
export async function newWallet(devnet, sign) {
  const { key, address, sent } = await devnet.fundedKey();
  const account = privateKeyToAccount(key);
  const client = createWalletClient({ account, transport: http(devnet.chain_rpc), chain: devnet.definition });
  const signed = [];
  const handlers = {
    eth_accounts: () => [address.toLowerCase()],
    personal_sign([raw]) {
      signed.push(hexToString(raw));
      return sign ? sign(key, raw) : account.signMessage({ message: { raw } });
    },
    eth_sendTransaction: ([{ to, value = 0, data }]) => client.sendTransaction({ to, value: BigInt(value), data }),
  };
  const asked = [];
  async function request({ method, params }) {
    asked.push(method);
    return handlers[method] ? handlers[method](params) : devnet.chain.request({ method, params });
  }
  return { address, request, handlers, asked, signed, sent, balance: () => devnet.chain.getBalance({ address }) };
}

export function decline() {
  throw Object.assign(new Error("User rejected the request."), { code: 4001 });
}
