// Decides whether a store admits a handle, and moves the store to a newer version.
import type { StoredStore } from '../../native/catalog-entry.js'
import * as ops from '../../native/ops.js'
import { asNothing } from '../../native/port.js'
import { about, CairnError } from '../../util/errors.js'
import { invalidOption } from '../../util/options.js'
import type { Scope } from '../store/scope.js'
import { versionOf } from './index-shapes.js'
import { shareIndexes } from './share-indexes.js'

/** For an open, before its indexes are built. Gives the store as it is afterwards. */
export async function admit(scope: Scope, stored: StoredStore): Promise<StoredStore> {
  const { name, steps, converter } = scope.table
  const { current = 1, oldest = 1 } = stored.versions ?? {}
  if (steps.isAny) return stored
  if (current > steps.version) throw converter.tooOld(current)
  if (oldest < steps.oldestRead && (await scope.count(undefined)) > 0) {
    const message = `${JSON.stringify(name)} may hold records of version ${oldest}, and upgrade has no step ${steps.oldestRead}; keep each step until upgradeAll has finished`
    throw about(invalidOption(message), { store: name })
  }
  return shareIndexes(scope, stored, Math.max(current, steps.oldestWritten))
}

/** For an open, last of all: one that fails must leave older code running. */
export async function moveIfNeeded(scope: Scope, stored: StoredStore): Promise<void> {
  const { isAny, oldestWritten } = scope.table.steps
  if (!isAny && !scope.session.readOnly && (stored.versions?.current ?? 1) < oldestWritten)
    await moveTo(scope, oldestWritten)
}

export async function moveTo({ session, table }: Scope, version: number): Promise<void> {
  const before = await table.refresh(session)
  await session.write(ops.alter(session.beginWrite(), table.id, { moveToVersion: version }), asNothing)
  const kept = new Set((await table.refresh(session)).indexes.map(({ name }) => name))
  for (const index of before.indexes) {
    // Nobody would notice that its rule is no longer enforced.
    if (!index.unique || index.buildFrom || kept.has(index.name)) continue
    const message = `the unique index ${JSON.stringify(index.name)} of ${JSON.stringify(table.name)} held values of version ${versionOf(index)}, and went when the store moved to version ${version}; declare one for the new shape`
    session.connection.report(
      new CairnError('INDEX_NOT_FOUND', message, { store: table.name, index: index.name }),
    )
  }
}
