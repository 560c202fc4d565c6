import { CairnError, type Database, type Store, type Transaction } from '../../db/index.js'
import { checkedOptions } from '../../util/checked-options.js'
import { anything, boolean, callable, checkArgument, isObject, type Rules } from '../../util/options.js'
import { having, storeRule } from '../../util/rules.js'
import { findNamed, namesOf } from '../shared/aliases.js'
import { Edges } from './edges.js'
import { type EndLocation, locationOf, type End, isSameLocation } from './ends.js'
import { queueNameOf } from './order.js'
import { rememberedCodec, storedCodec, storedIndexes, storedSchema, storedSteps } from './payload.js'
import { Relation } from './relation.js'
import type { AnyStore, RelationOptions } from './types.js'

const catalogRule = having('a database or a transaction', 'describe')

// The edge store checks the options that are `anything` here.
const rules: Rules<RelationOptions> = {
  from: storeRule,
  to: storeRule,
  twoWay: boolean,
  codec: anything,
  compression: anything,
  schema: anything,
  version: anything,
  upgrade: anything,
  downgrade: anything,
  indexes: anything,
  onProgress: callable,
  ttl: anything,
  mustExist: anything,
  mustNotExist: anything,
}

/**
 * Opens a relation, creating it if need be. It shares its namespace with stores, and `db.dropStore` removes it.
 * `from`, `to` and `twoWay` are remembered: leave them out to keep them; others are `RELATION_MISMATCH`.
 *
 * Types are inferred from the stores and from a `schema` or custom `codec`. To state the payload's type
 * yourself, state the stores' too: `relation<Since, typeof users, typeof pets>(…)`.
 */
export function relation<
  Payload = unknown,
  From extends AnyStore = Store,
  To extends AnyStore = Store,
  Input = Payload,
>(
  db: Database | Transaction,
  name: string,
  options?: RelationOptions<Payload, From, To, Input>,
): Promise<Relation<Payload, From, To, Input>>
export async function relation(
  db: Database | Transaction,
  name: string,
  given: unknown = {},
): Promise<unknown> {
  checkArgument('the first argument of relation', db, catalogRule)
  const options = checkedOptions('relation', given as RelationOptions, rules)
  const describe = async () => findNamed(await db.describe(), name)

  const earlier = await describe()
  if (earlier ? earlier.twoWay : options.twoWay) {
    checkUnique(name, options.indexes)
    if (!earlier)
      checkSymmetry(name, options.from && locationOf(options.from), options.to && locationOf(options.to))
  }
  const store = await db.edges<unknown>(name, {
    ...options,
    codec:
      options.codec === undefined
        ? rememberedCodec(earlier)
        : storedCodec(options.codec as Parameters<typeof storedCodec>[0]),
    schema: storedSchema(options.schema),
    indexes: storedIndexes(options.indexes),
    upgrade: storedSteps(options.upgrade),
    downgrade: storedSteps(options.downgrade),
  } as Parameters<typeof db.edges<unknown>>[1])

  // Another handle may have created it meanwhile, so its definition is read once it is certain to exist.
  const described = await describe()
  const { from, to, twoWay = false } = described ?? {}
  const queue = queueNameOf(db, described ? namesOf(described) : [name])
  if (twoWay) checkSymmetry(name, from, to)
  const end = (location: EndLocation | undefined, own: Store | undefined): End | undefined =>
    location && { ...location, given: own }
  return new Relation(
    new Edges(store, db, { twoWay, queue, from: end(from, options.from), to: end(to, options.to) }),
  )
}

function checkSymmetry(store: string, from: EndLocation | undefined, to: EndLocation | undefined): void {
  if (from && to ? isSameLocation(from, to) : from === to) return
  throw new CairnError(
    'INVALID_OPTION',
    'a two-way relation needs the same store as from and to, or neither; between two stores, leave out twoWay and use sources or invert',
    { store },
  )
}

function checkUnique(store: string, indexes: unknown): void {
  const unique = Object.entries(isObject(indexes) ? indexes : {}).find(
    ([, index]) => isObject(index) && index.unique,
  )
  if (!unique) return
  throw new CairnError(
    'INVALID_OPTION',
    `the index ${JSON.stringify(unique[0])} cannot be unique, since a two-way relation stores each payload twice; leave out unique`,
    { store, index: unique[0] },
  )
}
