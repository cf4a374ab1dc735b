// Stores and payers in IndexedDB.
//
// A frozen tab may wake up after it has lost the seat, and must then write nothing. So each opening of a store has a
// number, and bars the one before. A write first adds its own number to the barred ones and takes it out again, which
// aborts it if that is there already. It needs no callback, so a tab that freezes halfway holds nobody up.

import type { Changes, Store } from "../worker/platform.js";

const VERSION = 1;
const ENTRIES = "entries";
const BARRED = "barred";
/** No tab sleeps through this many later openings. */
const KEPT_BARS = 1000;

function resultOf<T>(request: IDBRequest<T>): Promise<T> {
  return new Promise((resolve, reject) => {
    request.onsuccess = () => resolve(request.result);
    request.onerror = () => reject(request.error ?? new Error("IndexedDB has failed"));
  });
}

function commit(transaction: IDBTransaction): Promise<void> {
  return new Promise((resolve, reject) => {
    transaction.oncomplete = () => resolve();
    transaction.onabort = () => {
      const isBarred = transaction.error?.name === "ConstraintError";
      reject(isBarred ? new Error("another tab has taken it over") : (transaction.error ?? new Error("it was closed")));
    };
    transaction.commit();
  });
}

async function open(name: string): Promise<IDBDatabase> {
  const request = indexedDB.open(`parp/${name}`, VERSION);
  request.onupgradeneeded = () => [ENTRIES, BARRED].forEach((table) => request.result.createObjectStore(table));
  const database = await resultOf(request);
  database.onversionchange = () => database.close();
  return database;
}

function begin(database: IDBDatabase): [IDBTransaction, entries: IDBObjectStore, barred: IDBObjectStore] {
  const transaction = database.transaction([ENTRIES, BARRED], "readwrite", { durability: "strict" });
  return [transaction, transaction.objectStore(ENTRIES), transaction.objectStore(BARRED)];
}

export async function openStore(name: string): Promise<Store> {
  const database = await open(name);
  const [opening, stored, bars] = begin(database);
  const [keys, texts, last] = await Promise.all([
    resultOf(stored.getAllKeys()),
    resultOf(stored.getAll() as IDBRequest<string[]>),
    resultOf(bars.openKeyCursor(null, "prev")),
  ]);
  const previous = Number(last?.key ?? 0) + 1;
  const own = previous + 1;
  bars.put(true, previous);
  bars.delete(IDBKeyRange.upperBound(previous - KEPT_BARS));
  await commit(opening);
  return {
    entries: keys.map((key, index) => [key as string, texts[index] ?? ""]),
    async write(changes: Changes) {
      const [transaction, entries, barred] = begin(database);
      barred.add(true, own);
      barred.delete(own);
      for (const [key, text] of changes) {
        if (text === null) entries.delete(key);
        else entries.put(text, key);
      }
      await commit(transaction);
    },
  };
}

/** Gives the payer of this name. If there is none yet, `fallback` becomes it. */
export async function payer<Fallback extends string | undefined>(
  name: string,
  fallback: Fallback,
): Promise<string | Fallback> {
  const database = await open("payers");
  try {
    const [transaction, entries] = begin(database);
    const known = await resultOf(entries.get(name) as IDBRequest<string | undefined>);
    if (known === undefined && fallback !== undefined) entries.put(fallback, name);
    await commit(transaction);
    return known ?? fallback;
  } finally {
    database.close();
  }
}
