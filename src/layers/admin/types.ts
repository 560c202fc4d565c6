/** What the requests of `node:http`, Express and Fastify have in common. */
export interface AdminRequest {
  /** The HTTP method, in capitals. */
  method?: string | undefined
  /** The path and the query string. */
  url?: string | undefined
  /** The headers, by their names in lower case. */
  headers: Record<string, string | string[] | undefined>
}

/** What `onReset` is told. */
export interface ResetEvent {
  /** The name that was asked for, or `undefined` when it was the whole database. */
  store: string | undefined
}

/** Options of `adminHandler`. It needs `token` or `authorize`; given both, a request must satisfy both. */
export interface AdminOptions<Request extends AdminRequest = AdminRequest> {
  /** What requests must send as `Authorization: Bearer <token>`. */
  token?: string | undefined
  /** Gets your framework's request, and lets it in by giving exactly `true`. */
  authorize?: ((request: Request) => boolean | PromiseLike<boolean>) | undefined
  /** Each backup becomes a new directory in this one. Without it there is no backup route. */
  backupDirectory?: string | URL | undefined
  /** The path that the routes are below, such as `'/admin'`. Express's `use` and a Fastify wildcard need none. */
  prefix?: string | undefined
  /** Runs after a reset has committed and before it is answered: the place to seed data and to empty caches. */
  onReset?: ((event: ResetEvent) => unknown) | undefined
  /** Gets the failures whose details a response leaves out. By default they are process warnings. */
  onError?: ((error: unknown) => void) | undefined
}

/** Answers every request that it is given, and never rejects. */
export type AdminHandler<Request extends AdminRequest = AdminRequest> = (
  request: Request,
  response: object,
) => Promise<void>
