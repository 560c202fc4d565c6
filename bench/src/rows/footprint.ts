import type { RunResult } from '../job.js'
import { uniform } from '../random.js'
import type { Subject } from '../subject.js'
import { load } from './writes.js'

const SAMPLE = 5000
const MIB = 2 ** 20

export async function size(subject: Subject): Promise<number> {
  return (await subject.bytesOnDisk()) / MIB
}

/** The same load into a database of ours that is set up to be small. A peer's figure is its `size`. */
export async function smallSize(subject: Subject, earlier: RunResult): Promise<number | undefined> {
  const { adapter, data } = subject
  if (!adapter.openSmall) return earlier.size.value
  await subject.close()
  const small = subject.sibling('small', data.fresh(data.size), { ...adapter, open: adapter.openSmall })
  await load(small)
  const result = await size(small)
  await small.checkRecords(Array.from({ length: SAMPLE }, uniform(data.size, 11)))
  await small.finish()
  return result
}

export async function compactedSize(subject: Subject): Promise<number | undefined> {
  const { adapter, directory, data } = subject
  if (!adapter.compact && !adapter.compactInto) return undefined
  await subject.close()
  const compacted = adapter.compactInto ? subject.sibling('compacted', data) : subject
  await adapter.compact?.(directory)
  await adapter.compactInto?.(directory, compacted.directory)
  const result = await size(compacted)
  await compacted.checkRecords(Array.from({ length: SAMPLE }, uniform(data.size, 11)))
  if (compacted !== subject) await compacted.finish()
  return result
}
