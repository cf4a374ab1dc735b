// A store as a file with one line of JSON for each write. Node 20 has no database of its own.

import type { Changes, Store } from "../worker/platform.js";
import { append, readIfThere, replaceWhole } from "./files.js";

/** After this many characters of new lines, the file is written anew as one. */
const MAX_APPENDED = 4 << 20;

export function openJournal(file: string): Store {
  const entries = new Map<string, string>();
  const apply = (changes: Changes): void => {
    for (const [key, text] of changes) {
      if (text === null) entries.delete(key);
      else entries.set(key, text);
    }
  };
  let appended = 0;
  const compact = (): void => {
    replaceWhole(file, `${JSON.stringify([...entries])}\n`);
    appended = 0;
  };

  // The first line is always whole. A later one without its end is a write that a crash has cut short.
  const [first = "", ...later] = (readIfThere(file) ?? "[]").split("\n");
  for (const [index, line] of [first, ...later.slice(0, -1)].entries()) {
    try {
      apply(JSON.parse(line) as Changes);
    } catch {
      throw new Error(`line ${index + 1} of ${file} is damaged. Move the file away: a key finds its channels again`);
    }
  }
  compact();
  return {
    entries: [...entries],
    write: (changes) =>
      new Promise((resolve) => {
        const line = `${JSON.stringify(changes)}\n`;
        apply(changes);
        appended += line.length;
        if (appended > MAX_APPENDED) compact();
        else append(file, line);
        resolve();
      }),
  };
}
