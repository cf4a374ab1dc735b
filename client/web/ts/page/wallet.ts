// The user's own wallet: it signs, and no answer is taken from it.

import type { RequestArguments, Wallet } from "../api.js";
import { Code, rpcError, toFailure } from "../shared/errors.js";

const SIGNING =
  /^(wallet_|personal_|eth_sign|eth_(accounts|requestAccounts|coinbase|sendTransaction|decrypt|getEncryptionPublicKey)$)/;
/** These act on whichever chain the wallet is on, while the page is told of the network file's. */
const ON_CHAIN = /^(eth_(send|sign)Transaction|eth_sendRawTransaction|eth_estimateGas|eth_getLogs|wallet_sendCalls)$/;
const CANNOT_SIGN: number[] = [4200, -32601, -32004];

export function isForWallet(method: string): boolean {
  return SIGNING.test(method);
}

export class Signer {
  constructor(
    private readonly wallet: Wallet,
    private readonly chainId: string,
  ) {}

  async request({ method, params }: RequestArguments): Promise<unknown> {
    const [first, ...rest] = Array.isArray(params) ? (params as unknown[]) : [];
    const named = Reflect.get(Object(first), "chainId") as unknown;
    if (method === "wallet_switchEthereumChain" && !this.isOurs(named)) {
      throw rpcError(Code.wrongChain, `this provider reads chain ${this.chainId} only`);
    }
    if (!ON_CHAIN.test(method)) return this.ask(method, params);
    await this.ensureChain();
    // So that the wallet refuses if its user changes chains meanwhile.
    const isUnnamed = method === "eth_sendTransaction" && named === undefined;
    return this.ask(method, isUnnamed ? [{ ...(first as object), chainId: this.chainId }, ...rest] : params);
  }

  /** The user's account. The wallet prompts only if the site is not connected yet. */
  async account(): Promise<string> {
    for (const method of ["eth_accounts", "eth_requestAccounts"]) {
      const accounts = await this.ask(method);
      if (Array.isArray(accounts) && typeof accounts[0] === "string") return accounts[0];
    }
    throw rpcError(Code.unauthorized, "the wallet gives no account");
  }

  /** The signature of a message, which is empty if the wallet cannot make one. */
  async sign(account: string, message: string): Promise<string> {
    const digits = Array.from(new TextEncoder().encode(message), (byte) => byte.toString(16).padStart(2, "0"));
    try {
      return String(await this.ask("personal_sign", [`0x${digits.join("")}`, account]));
    } catch (error) {
      if (CANNOT_SIGN.includes(toFailure(error).code)) return "";
      throw error;
    }
  }

  private async ensureChain(): Promise<void> {
    if (this.isOurs(await this.ask("eth_chainId"))) return;
    await this.ask("wallet_switchEthereumChain", [{ chainId: this.chainId }]);
    if (!this.isOurs(await this.ask("eth_chainId"))) {
      throw rpcError(Code.wrongChain, `the wallet is not on chain ${this.chainId}`);
    }
  }

  private isOurs(chainId: unknown): boolean {
    return Number(chainId) === Number(this.chainId);
  }

  private ask(method: string, params?: unknown): Promise<unknown> {
    return this.wallet.request({ method, ...(params !== undefined && { params }) } as never);
  }
}
