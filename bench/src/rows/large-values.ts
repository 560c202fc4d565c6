import { Documents } from '../documents.js'
import type { Subject } from '../subject.js'
import { connectWarm, uniformGets } from './reads.js'
import { load, puts } from './writes.js'

const MOST_BYTES = 100_000_000
/** For each record of the main database, so that `--records` scales this one down too. */
const BYTES_PER_RECORD = 100

/** Gets and puts a second, on a database that lasts for this row only. */
export async function largeValues(
  subject: Subject,
  valueBytes: number,
  writers: number,
): Promise<Record<'gets' | 'puts', number>> {
  await subject.close()
  const bytes = Math.min(MOST_BYTES, subject.data.size * BYTES_PER_RECORD)
  // Each writer needs a record of its own.
  const size = Math.max(writers, Math.floor(bytes / valueBytes))
  const large = subject.sibling(
    `values_${valueBytes}`,
    new Documents(subject.job.columnsFile, size, valueBytes),
  )
  await load(large)
  await large.close()
  await connectWarm(large)
  const gets = await uniformGets(large)
  const { rate } = await puts(large, writers)
  await large.finish()
  return { gets, puts: rate }
}
