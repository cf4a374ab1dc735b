/** Wei, in decimal digits. */
export type Wei = string;

/** The result of `parp_status`. It has further members, which the manual lists. */
export interface Status {
  network: { name: string; chain_id: number; trust: "stake_quorum" | "beacon" };
  /** The account that funds the channels. */
  wallet: string;
  /** Why reads would fail now, if they would. */
  problem: string | null;
  warnings: string[];
  head: { number: number; hash: string; age_secs: number } | null;
  /** Those that were found, and whose stake is proven now. */
  nodes: { address: string; stake: Wei; price: Wei; leaving: boolean }[];
  channels: {
    node: string;
    state: "idle" | "handshaking" | "unbonded" | "bonded" | "unbonding";
    budget: Wei;
    spent: Wei;
  }[];
  spent_today: Wei;
  daily_limit: Wei;
  verdicts: { valid: number; invalid: number; fraud: number };
  /** The last 32, oldest first. */
  purchases: Purchase[];
  /** The lies whose slash is not final yet. */
  evidence: { node: string; offence: string | null; slashed: boolean }[];
  slashed: string[];
}

/** A response that was paid for. */
export interface Purchase {
  /** It counts up from 1 each time that a tab takes the channels over. */
  number: number;
  node: string;
  price: Wei;
  /** The answers, their proofs and the signature. */
  bytes: number;
  /** Nothing of one that is not valid was used. */
  valid: boolean;
}
