// A thread is blocked while it takes in a message, so a large result crosses to the page in pieces.

type Key = string | number;
type Container = Record<Key, unknown>;

/** Members to set in the array or object at `path`. */
export interface Piece {
  path: Key[];
  members: [Key, unknown][];
}

/** In values, where 64 characters count as one. */
const PIECE_WEIGHT = 4096;

function isContainer(value: unknown): value is Container {
  return typeof value === "object" && value !== null;
}

function weigh(value: unknown): number {
  if (typeof value === "string") return 1 + (value.length >> 6);
  return isContainer(value) ? Object.values(value).reduce<number>((sum, member) => sum + weigh(member), 1) : 1;
}

function* splitMembers(container: Container, path: Key[]): Generator<Piece> {
  let members: Piece["members"] = [];
  let total = 0;
  for (const [key, value] of Array.isArray(container) ? container.entries() : Object.entries(container)) {
    const weight = weigh(value);
    const isSplit = weight > PIECE_WEIGHT && isContainer(value);
    members.push([key, isSplit ? (Array.isArray(value) ? [] : {}) : value]);
    total += weight;
    if (total > PIECE_WEIGHT) {
      yield { path, members };
      members = [];
      total = 0;
    }
    if (isSplit) yield* splitMembers(value, [...path, key]);
  }
  if (members.length > 0) yield { path, members };
}

export function split(value: unknown): Piece[] {
  return [...splitMembers({ value }, [])];
}

/** Puts a value together from its pieces, in their order. */
export class Assembly {
  private readonly root: Container = {};

  get value(): unknown {
    return this.root.value;
  }

  add({ path, members }: Piece): void {
    const container = path.reduce((parent, key) => parent[key] as Container, this.root);
    for (const [key, value] of members) container[key] = value;
  }
}
