/** A network file has a few kilobytes. */
const MAX_FILE_BYTES = 1 << 20;
const TIMEOUT_MS = 30_000;

/** Fetches a network file, from nowhere but its own URL. */
export async function download(url: URL): Promise<Uint8Array> {
  const response = await fetch(url, { cache: "no-cache", redirect: "error", signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (!response.ok) throw new Error(`the server answers ${response.status}`);
  // Servers of single-page applications send their front page for any path.
  if (response.headers.get("content-type")?.startsWith("text/html")) throw new Error("the server sends a web page");
  let bytes = 0;
  const limit = new TransformStream<Uint8Array, Uint8Array>({
    transform(chunk, output) {
      bytes += chunk.length;
      if (bytes > MAX_FILE_BYTES) throw new Error(`it has over ${MAX_FILE_BYTES} bytes`);
      output.enqueue(chunk);
    },
  });
  return new Uint8Array(await new Response(response.body?.pipeThrough(limit)).arrayBuffer());
}
