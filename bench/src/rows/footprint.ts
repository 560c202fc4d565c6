import { uniform } from '../random.js'
import type { Subject } from '../subject.js'

const MIB = 2 ** 20

export async function size(subject: Subject): Promise<number> {
  return (await subject.bytesOnDisk()) / MIB
}

export async function compactedSize(subject: Subject): Promise<number | undefined> {
  const { adapter, directory, data } = subject
  if (!adapter.compact && !adapter.compactInto) return undefined
  await subject.close()
  const compacted = adapter.compactInto ? subject.sibling('compacted', data) : subject
  await adapter.compact?.(directory)
  await adapter.compactInto?.(directory, compacted.directory)
  const result = await size(compacted)
  await compacted.checkRecords(Array.from({ length: 5000 }, uniform(data.size, 11)))
  if (compacted !== subject) await compacted.finish()
  return result
}
