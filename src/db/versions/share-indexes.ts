// Finds the indexes of other store versions that give the same values from the handle's shape, and shares them.
// Old and new code then keep up one index, which a unique one needs. The records that exist are the evidence.
import type { IndexDefinition, StoredIndex, StoredStore } from '../../native/catalog-entry.js'
import * as ops from '../../native/ops.js'
import { asNothing } from '../../native/port.js'
import { CairnError, hasCode } from '../../util/errors.js'
import { END, visitBatch } from '../indexes/batches.js'
import { hasSameValues } from '../indexes/declared.js'
import { firstUnindexed } from '../indexes/verify.js'
import type { Scope } from '../store/scope.js'
import { openSnapshot } from '../transaction/snapshot.js'
import { forStoreVersion, versionOf } from './index-shapes.js'

/** `'unknown'` when no record has a value in the index. */
type Verdict = 'same' | 'different' | 'unknown'

/** `oldest` is the oldest version whose code may go on running. Gives the store as it is afterwards. */
export async function shareIndexes(scope: Scope, stored: StoredStore, oldest: number): Promise<StoredStore> {
  const { session, table } = scope
  const foreign = stored.indexes.filter((it) => it.foreign && !it.buildFrom && !it.name.startsWith('$'))
  if (foreign.length === 0) return stored
  for (const index of foreign) {
    const declared = table.indexer.declared.find(({ definition }) => definition.name === index.name)
    const isInUse = versionOf(index.shared?.at(-1) ?? index) >= oldest
    // An index of its own is right whatever the steps do, and so is a scan. So a handle shares only where it must.
    if (!index.unique && (declared ? !session.readOnly : isInUse)) continue
    const definition = declared?.definition ?? inherited(index, table.version)
    if (!definition) continue
    const verdict = mayAgree(index, definition) ? await compare(scope, index, definition) : 'different'
    const isNeeded = declared ? index.unique && isInUse : !isInUse
    if (verdict === 'same' || (verdict === 'unknown' && isNeeded)) {
      table.indexShapes.agreed.set(index.space, definition)
      const shareIndex = { index: index.number, definition }
      if (!session.readOnly)
        await session.write(ops.alter(session.beginWrite(), table.id, { shareIndex }), asNothing)
    } else if (declared && isNeeded && !session.readOnly) {
      throw new CairnError(
        'INDEX_MISMATCH',
        `the unique index ${JSON.stringify(index.name)} of ${JSON.stringify(table.name)} is kept up by code of version ${versionOf(index)}, and version ${table.version} declares it otherwise or gives other values; until upgradeAll has run, declare it under another name and without unique`,
        { store: table.name, index: index.name },
      )
    }
  }
  return table.refresh(session)
}

/** An index that the handle does not declare is read by the same paths. */
function inherited(index: StoredIndex, storeVersion: number): IndexDefinition | undefined {
  if (!index.on || versionOf(index) > storeVersion) return undefined
  const latest = index.shared?.findLast((each) => versionOf(each) < storeVersion) ?? index
  const { name, on, unique, multi, multiPart, fold, version, allFields } = latest
  const definition = { name, on, unique, multi, multiPart, fold, version, allFields }
  return forStoreVersion({ ...definition, storeVersion: latest.storeVersion }, storeVersion)
}

/** A path may have been renamed. A function whose version has changed is another function. */
function mayAgree(index: StoredIndex, wanted: IndexDefinition): boolean {
  const { on, multiPart, version } = index.on && wanted.on ? index : forStoreVersion(wanted, versionOf(index))
  return index.unique === wanted.unique && hasSameValues(index, { ...wanted, on, multiPart, version })
}

async function compare(
  scope: Scope,
  { number, space }: StoredIndex,
  definition: IndexDefinition,
): Promise<Verdict> {
  const extract = scope.table.indexer.extractorOf({ ...definition, number, space })
  let verdict: Verdict = extract ? 'unknown' : 'different'
  for (let start: Buffer = Buffer.of(); extract && verdict !== 'different' && start !== END;) {
    const { session, close } = await openSnapshot(scope.session)
    try {
      const records: { key: Buffer; values: Buffer }[] = []
      let hasFailed = false
      const batch = await visitBatch(
        scope.on(session),
        { start, end: END },
        {
          extract,
          visit: (key, values) => records.push({ key, values }),
          // A record that cannot be read says nothing about the index.
          onFailure: (error) => (hasFailed ||= !hasCode(error, 'DECODE_FAILED', 'UPGRADE_FAILED')),
        },
      )
      if (hasFailed || (await firstUnindexed(scope.on(session), number, records))) verdict = 'different'
      else if (records.some(({ values }) => values.length > 0)) verdict = 'same'
      start = batch.next
    } finally {
      close()
    }
  }
  return verdict
}
