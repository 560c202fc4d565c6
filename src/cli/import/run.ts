import { open } from 'node:fs/promises'
import { addAbortSignal, type Readable } from 'node:stream'
import { CairnError, type Database } from '../../db/index.js'
import { aborted, fileError, hasCode, messageOf } from '../../util/errors.js'
import type { Invocation } from '../invocation.js'
import { describeForPut } from '../collection.js'
import { CACHE, connect } from '../connect.js'
import { formatCount } from '../output.js'
import { withScratch } from '../scratch.js'
import { Loader, PartlyImported, type ImportOptions, type ImportCounts } from './load.js'
import { detailsOfCause } from './row.js'
import { readRecords } from './source.js'
import { stage } from './stage.js'

export async function importFile(call: Invocation): Promise<void> {
  const plan: ImportOptions = {
    existing: call.choice('existing', ['fail', 'replace', 'skip']) ?? 'fail',
    batch: call.integer('batch', 1, 1_000_000) ?? 50_000,
    signal: call.io.catchInterrupt(),
    output: call.output,
  }
  const tally = await checkAndLoad(call, plan).catch((error: unknown) => {
    if (error instanceof PartlyImported) throw error
    const cause = plan.signal.aborted ? aborted(plan.signal) : error
    const code = cause instanceof CairnError ? cause.code : 'IO'
    throw new CairnError(code, `${messageOf(cause)}. Nothing was imported`, detailsOfCause(cause))
  })
  const counts = Object.entries(tally).filter(([what, count]) => count > 0 || what === 'added')
  await call.output.result(
    tally,
    `Records: ${counts.map(([what, n]) => `${formatCount(n)} ${what}`).join(', ')}`,
  )
}

async function checkAndLoad(call: Invocation, plan: ImportOptions): Promise<ImportCounts> {
  // A missing database is made only once the file has proved sound.
  let db: Database | undefined = await connect(call, 'change').catch((error: unknown) => {
    if (hasCode(error, 'NOT_FOUND')) return undefined
    throw error
  })
  let stream: Readable | undefined
  async function* bytes(): AsyncGenerator<Buffer> {
    const path = call.args[2]
    try {
      const file = path === '-' ? undefined : await open(path)
      stream = addAbortSignal(plan.signal, file?.createReadStream() ?? call.io.stdin())
      let done = 0
      const total = (await file?.stat())?.size
      for await (const chunk of stream as AsyncIterable<Buffer>) {
        call.output.progress(total ? 'Checking' : 'Bytes checked:', (done += chunk.length), total)
        yield chunk
      }
    } catch (cause) {
      throw fileError(`read ${path}`, cause)
    }
  }
  try {
    const target = await describeForPut(call, db)
    return await withScratch({ durability: 'relaxed', cache: CACHE }, async (scratch) => {
      const staged = await stage(scratch, target, readRecords(call, bytes()))
      db ??= await connect(call, 'create')
      const tally = await new Loader(db, target, staged, plan).run()
      const [first] = await staged.metadata.values({ limit: 1 }).toArray()
      if (!first) call.output.note('The file has no records')
      else if (first.key === undefined) call.output.note('Without --key, each record got a new key')
      return tally
    })
  } finally {
    stream?.destroy()
    await db?.close()
  }
}
