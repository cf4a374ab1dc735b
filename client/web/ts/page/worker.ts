// A page's handle on one worker.

import { Code, type Failure, fromFailure, rpcError } from "../shared/errors.js";
import { Link } from "../shared/link.js";
import type { Engine, PageMethods } from "../worker/engine.js";
import type { PagePlatform } from "./platform.js";
import type { Signer } from "./wallet.js";

export class ClientWorker {
  readonly engine: Link<Engine>;
  /** Resolves if the worker crashes or its client gives up. */
  readonly failure: Promise<Error>;
  /** The wallet that its client may ask. */
  signer?: Signer;
  private readonly thread: ReturnType<PagePlatform["startWorker"]>;

  constructor(platform: PagePlatform) {
    let report: (error: Error) => void;
    this.failure = new Promise((resolve) => (report = resolve));
    const fail = (failure: Failure): void => {
      this.engine.cut(fromFailure(failure));
      report(fromFailure(failure));
    };
    const askWallet = async (method: string, params: string): Promise<string> =>
      JSON.stringify((await this.signer?.request({ method, params: JSON.parse(params) })) ?? null);
    this.thread = platform.startWorker((cause) =>
      fail({ code: Code.serverError, message: `the worker has failed: ${cause}` }),
    );
    this.engine = new Link(this.thread, { askWallet, fail } satisfies PageMethods);
  }

  async terminate(): Promise<void> {
    this.engine.cut(rpcError(Code.disconnected, "the worker has stopped"));
    await this.thread.terminate();
  }
}
