// Files that only their user can read, and that a crash leaves whole or absent.

import fs from "node:fs";
import path from "node:path";

export function hasCode(error: unknown, code: string): boolean {
  return (error as NodeJS.ErrnoException).code === code;
}

export function readIfThere(file: string): string | undefined {
  try {
    return fs.readFileSync(file, "utf8");
  } catch (error) {
    if (hasCode(error, "ENOENT")) return undefined;
    throw error;
  }
}

function sync(file: string, flags: string, text?: string): void {
  const descriptor = fs.openSync(file, flags, 0o600);
  try {
    if (text !== undefined) fs.writeFileSync(descriptor, text);
    fs.fsyncSync(descriptor);
  } finally {
    fs.closeSync(descriptor);
  }
}

export function append(file: string, text: string): void {
  sync(file, "a", text);
}

function throughDraft(file: string, text: string, publish: (draft: string, file: string) => void): void {
  const draft = `${file}.${crypto.randomUUID()}`;
  try {
    sync(draft, "wx", text);
    publish(draft, file);
  } finally {
    fs.rmSync(draft, { force: true });
  }
  if (process.platform !== "win32") sync(path.dirname(file), "r");
}

export function replaceWhole(file: string, text: string): void {
  throughDraft(file, text, fs.renameSync);
}

/** Returns false if the file is there already. */
export function createWhole(file: string, text: string): boolean {
  fs.mkdirSync(path.dirname(file), { recursive: true, mode: 0o700 });
  try {
    throughDraft(file, text, fs.linkSync);
    return true;
  } catch (error) {
    if (hasCode(error, "EEXIST")) return false;
    throw error;
  }
}
