import type { ProviderRpcError } from "../api.js";

export const Code = {
  tryAgainLater: 1013,
  unauthorized: 4100,
  disconnected: 4900,
  wrongChain: 4901,
  serverError: -32000,
  invalidRequest: -32600,
  invalidParams: -32602,
} as const;

/** An error as it crosses between threads, which would drop its code and data. */
export interface Failure {
  code: number;
  message: string;
  data?: unknown;
}

export function rpcError(code: number, message: string): ProviderRpcError {
  return Object.assign(new Error(message), { code });
}

export function toFailure(error: unknown): Failure {
  const { code, message, data } = Object(error) as Partial<Record<keyof Failure, unknown>>;
  return {
    code: typeof code === "number" && !(error instanceof DOMException) ? code : Code.serverError,
    message: typeof message === "string" ? message : String(error),
    ...(typeof data === "string" && { data }),
  };
}

export function fromFailure({ message, ...rest }: Failure): ProviderRpcError {
  return Object.assign(new Error(message), rest);
}
