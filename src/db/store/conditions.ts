// Reads the options of a write.
import { expectedVersion, Life, Presence, type WriteConditions, Version } from '../../native/ops.js'
import {
  boolean,
  checkOptions,
  invalidOption,
  life,
  orNull,
  rule,
  type Rules,
  whole,
} from '../../util/options.js'
import type { DeleteOptions, PutOptions, TtlOptions } from './types.js'

const moment = rule('milliseconds since the Unix epoch', life.accepts)

export const ttlRules: Rules<TtlOptions> = { ttl: orNull(life), expiresAt: moment }
export const putRules: Rules<PutOptions> = { ...ttlRules, ifVersion: orNull(whole) }
export const deleteRules: Rules<DeleteOptions> = { mustExist: boolean, ifVersion: orNull(whole) }

export function conditionsOf<Options extends PutOptions>(
  call: string,
  options: Options | undefined,
  rules: Rules<Options>,
  defaultLife: number,
): WriteConditions {
  if (options === undefined) return { presence: Presence.Any, version: Version.Any, life: defaultLife }
  checkOptions(call, options, rules)
  return {
    presence: Presence.Any,
    version: expectedVersion(options.ifVersion),
    life: lifeOf(options, defaultLife),
  }
}

function lifeOf({ ttl, expiresAt }: TtlOptions, byDefault: number): number {
  if (expiresAt === undefined) return ttl === undefined ? byDefault : (ttl ?? Life.Endless)
  if (ttl !== undefined) throw invalidOption('ttl and expiresAt both say when a record ends; pass one')
  return Life.Until - expiresAt
}
