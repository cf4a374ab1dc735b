// Catches what JavaScript lets through. The values themselves are checked by the client.

import type { Options } from "../api.js";
import { Code, rpcError, toFailure } from "../shared/errors.js";
import type { Configuration } from "../worker/engine.js";
import type { PagePlatform } from "./platform.js";

type Rule = [holds: (value: unknown) => boolean, advice: string];

const isText = (value: unknown): boolean => typeof value === "string";
const AMOUNT: Rule = [
  (value) => isText(value) || typeof value === "bigint",
  'give wei as a bigint, or a text such as "5 gwei"',
];
const RULES: Record<keyof Options, Rule> = {
  network: [(value) => isText(value) || value instanceof URL, "give the network file's text or URL"],
  key: [isText, "give 64 hex digits"],
  wallet: [(value) => typeof Reflect.get(Object(value), "request") === "function", "give an EIP-1193 provider"],
  channels: [Number.isFinite, "give a number"],
  budget: AMOUNT,
  maxPrice: AMOUNT,
  dailyLimit: AMOUNT,
  dailyGas: AMOUNT,
  logs: [isText, 'give "bonded" or "exact"'],
  peers: [(value) => Array.isArray(value) && value.every(isText), "give a list of multiaddrs"],
  dataDir: [isText, "give a folder's path"],
};

function refusal(name: string, cause: string): Error {
  return rpcError(Code.invalidParams, `the option \`${name}\` cannot be used: ${cause}`);
}

function check(options: Partial<Record<string, unknown>>): void {
  // A misspelt limit would otherwise be no limit.
  const unknown = Object.keys(options).find((name) => !Object.hasOwn(RULES, name));
  if (unknown !== undefined) throw refusal(unknown, `there are only ${Object.keys(RULES).join(", ")}`);
  for (const [name, [holds, advice]] of Object.entries(RULES)) {
    if ((options[name] !== undefined || name === "network") && !holds(options[name])) throw refusal(name, advice);
  }
  if ((options.key === undefined) === (options.wallet === undefined)) {
    throw rpcError(Code.invalidParams, "give either `key` or `wallet`, to pay with");
  }
}

export async function configurationOf(options: Options, platform: PagePlatform): Promise<Configuration> {
  check({ ...options });
  const { channels, budget, maxPrice, dailyLimit, dailyGas, logs, peers, dataDir } = options;
  const withUnit = (_: string, value: unknown): unknown =>
    typeof value === "bigint" ? `${value.toString()} wei` : value;
  const network = String(options.network);
  const isFetched = !/[\r\n]/.test(network);
  const unreadable = (error: unknown): never => {
    throw refusal("network", `${network} cannot be read: ${toFailure(error).message}`);
  };
  return {
    wasmUrl: platform.wasmUrl,
    network: isFetched ? await platform.readNetworkFile(network).catch(unreadable) : new TextEncoder().encode(network),
    options: JSON.stringify({ channels, budget, maxPrice, dailyLimit, dailyGas, logs, peers }, withUnit),
    folder: platform.storeFolder(dataDir),
  };
}
