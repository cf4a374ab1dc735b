// The page that the devnet serves.

import type * as api from "../api.js";
import { amount, bill, element, row, type Row, short } from "./view.js";

/** From the devnet. The key has play money. */
interface Setting {
  key: string;
  token: string;
  accounts: string[];
  hasLiars: boolean;
}

interface Transfer {
  blockNumber: string;
  topics: [event: string, from: string, to: string];
  data: string;
}

const TRANSFER = "0xddf252ad1be2c89b69c2b068fc378daa952ba7f163c4a11628f55a4df523b3ef";
const BALANCE_OF = "0x70a08231";
const GLANCE_MS = 250;

/** Reads one answer at a time, so that the purchases in between are that answer's. */
class Shopper {
  private turn: Promise<unknown> = Promise.resolve();

  constructor(private readonly provider: api.Provider) {}

  read(method: string, ...params: unknown[]): Promise<[result: unknown, notes: string[]]> {
    const purchases = async (): Promise<api.Purchase[]> =>
      (await this.provider.request({ method: "parp_status" })).purchases;
    const reading = this.turn.then(async (): Promise<[unknown, string[]]> => {
      const before = (await purchases()).at(-1)?.number ?? 0;
      const result: unknown = await this.provider.request({ method, params });
      return [result, bill((await purchases()).filter(({ number }) => number > before))];
    });
    this.turn = reading.catch(() => undefined);
    return reading;
  }
}

async function showBalances(shopper: Shopper, token: string, account: string): Promise<void> {
  const call = { to: token, data: BALANCE_OF + account.slice(2).padStart(64, "0") };
  for (const [unit, method, subject] of [
    ["ether", "eth_getBalance", account],
    ["DEMO", "eth_call", call],
  ] as const) {
    const [units, notes] = await shopper.read(method, subject, "latest");
    element("balances").append(row({ name: short(account), value: amount(String(units), 18, unit), notes }));
  }
}

async function showHistory(shopper: Shopper, token: string): Promise<void> {
  const [logs, notes] = await shopper.read("eth_getLogs", {
    address: token,
    topics: [TRANSFER],
    fromBlock: "earliest",
  });
  const rows = (logs as Transfer[]).map(({ blockNumber, topics: [, from, to], data }): Row => ({
    name: `Block ${Number(blockNumber)}: ${BigInt(from) ? short(from) : "minted"} → ${short(to)}`,
    value: amount(data, 18, "DEMO"),
  }));
  element("history").append(...[...rows, { name: `${rows.length} transfers`, notes }].map(row));
}

const told = new Set<string>();

function tell(name: string, tone?: Row["tone"]): void {
  if (!told.has(name)) element("story").append(row({ name, tone }));
  told.add(name);
}

function showStatus({ head, nodes, channels, evidence, slashed, problem, network }: api.Status): void {
  element("state").textContent = problem ? "Not ready" : `Verified at block ${head?.number ?? 0}`;
  element("state").className = problem ? "bad" : "good";
  element("state").title = problem ?? "";
  const staked = nodes.map(({ address, stake, price }): Row => {
    const channel = channels.find(({ node, state }) => node === address && state === "bonded");
    const use = channel ? `channel open, ${amount(channel.spent, 9, "gwei")} paid` : "no channel";
    return {
      name: short(address),
      value: `${amount(stake, 18, "ether")} staked`,
      notes: [`${amount(price, 9, "gwei")} a read · ${use}`],
    };
  });
  const fallen = slashed.map((node): Row => ({
    name: short(node),
    value: "slashed",
    notes: ["its whole stake is gone"],
    tone: "bad",
  }));
  element("nodes").replaceChildren(...[...staked, ...fallen].map(row));

  if (head) tell(`Joined ${network.name} over WebSocket, with no RPC URL.`);
  if (!problem) tell("Payment channels are open.");
  for (const { node, offence } of evidence) {
    if (offence) tell(`${short(node)} signed a lie: ${offence}. A witness gets the evidence.`, "bad");
  }
  for (const node of slashed) tell(`The contract has taken the stake of ${short(node)}.`, "good");
}

function showProblem(error: unknown): void {
  Object.assign(element("problem"), {
    hidden: false,
    textContent: error instanceof Error ? error.message : String(error),
  });
}

async function main(): Promise<void> {
  // The package as it is published, beside this file.
  const { createProvider } = (await import(new URL("../browser.js", import.meta.url).href)) as typeof api;
  const response = await fetch("/demo.json");
  if (!response.ok) throw new Error(await response.text());
  const { key, token, accounts, hasLiars } = (await response.json()) as Setting;
  element("hint").hidden = hasLiars;
  const provider = await createProvider({ network: "/network.toml", key });
  const shopper = new Shopper(provider);

  setInterval(() => void provider.request({ method: "parp_status" }).then(showStatus, showProblem), GLANCE_MS);
  element("look-up").onsubmit = (event) => {
    event.preventDefault();
    const address = (new FormData(event.target as HTMLFormElement).get("address") as string).trim();
    showBalances(shopper, token, address).catch(showProblem);
  };
  await provider.ready();
  for (const account of accounts) await showBalances(shopper, token, account);
  await showHistory(shopper, token);
}

main().catch(showProblem);
