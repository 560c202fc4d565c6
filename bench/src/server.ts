export interface Server {
  url: string
  stop(): Promise<void>
}

interface Launcher {
  startPostgres(options: { settings: Record<string, string> }): Promise<Server>
}

/** The server that the tests use, held to the same durability as the other stores. */
export async function startServer(): Promise<Server> {
  const launcher: Launcher = await import(new URL('../../scripts/lib/postgres.mjs', import.meta.url).href)
  return launcher.startPostgres({ settings: { fsync: 'on', synchronous_commit: 'on' } })
}
