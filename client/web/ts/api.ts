// The package's whole public interface.

import type { Status } from "./status.js";

export type * from "./status.js";

/** Wei, or a text with its unit, as in `"0.01 ether"` or `"50 gwei"`. */
export type Amount = bigint | string;

export interface RequestArguments {
  readonly method: string;
  readonly params?: unknown;
}

/** What a request rejects with. A revert has code 3, and its bytes in `data`. */
export interface ProviderRpcError extends Error {
  code: number;
  data?: unknown;
}

/** An injected provider, such as `window.ethereum`. */
export interface Wallet {
  // Wallet libraries each have narrower types of their own for the arguments.
  request(request: never): Promise<unknown>;
  on?(event: "accountsChanged", listener: (accounts: string[]) => void): unknown;
  removeListener?(event: "accountsChanged", listener: (accounts: string[]) => void): unknown;
}

export interface Settings {
  /** The network file: its text, or its URL. A page must serve it from its own origin. */
  network: string | URL;
  /** How many nodes to keep channels with, from 1 to 16. The default is 3. */
  channels?: number;
  /** What to lock in each channel. The default is 0.01 ether. */
  budget?: Amount;
  /** The highest price of an account read. The default is 50 gwei. */
  maxPrice?: Amount;
  /** The most to pay for requests in a UTC day, over all tabs. The default is 0.01 ether. */
  dailyLimit?: Amount;
  /** The most gas in a UTC day for what can wait. The default is 0.005 ether. */
  dailyGas?: Amount;
  /** How wide searches for logs are made. The default is `"bonded"`. */
  logs?: "bonded" | "exact";
  /** WebSocket multiaddrs to start from, beside those in the network file. */
  peers?: readonly string[];
  /** In Node, the folder for the stores. The default is `parp/npm` in the user's data folder. */
  dataDir?: string;
}

/** Who pays: a private key in hex, or the user's wallet. */
export type Options = Settings & ({ key: string; wallet?: undefined } | { wallet: Wallet; key?: undefined });

export type ProviderMessage =
  | { type: "eth_subscription"; data: { subscription: string; result: unknown } }
  /** A subscription could not go on without missing or repeating something. */
  | { type: "parp_subscriptionEnded"; data: { subscription: string; error: ProviderRpcError } };

export interface ProviderEvents {
  /** Reads work: there is a fresh head, and a channel. */
  connect: { chainId: string };
  /** They have stopped working. With code 1013 the provider goes on trying. */
  disconnect: ProviderRpcError;
  message: ProviderMessage;
  /** The wallet's own event. The account that pays stays the same. */
  accountsChanged: string[];
  /** It never fires, since a network file names one chain. */
  chainChanged: string;
}

/** An EIP-1193 provider whose every answer is verified. */
export interface Provider {
  request(request: { method: "parp_status" }): Promise<Status>;
  // eslint-disable-next-line @typescript-eslint/no-explicit-any -- viem and ethers expect to choose the result's type.
  request(request: RequestArguments): Promise<any>;
  on<Name extends keyof ProviderEvents>(event: Name, listener: (value: ProviderEvents[Name]) => void): Provider;
  removeListener<Name extends keyof ProviderEvents>(
    event: Name,
    listener: (value: ProviderEvents[Name]) => void,
  ): Provider;
  /** Resolves once reads work. Until then, `problem` in `parp_status` says what they wait for. */
  ready(): Promise<void>;
  /** Closes the channels, waits until their budgets are back, and then stops this key's provider in every tab. */
  close(): Promise<void>;
  /** Stops this provider. The channels stay open for the next one. */
  stop(): Promise<void>;
}

/** Starts a light client, or joins the one that another tab runs. It does not wait for a channel: see `ready`. */
export declare function createProvider(options: Options): Promise<Provider>;
