// Reads the options of a write.
import { expectedVersion, type WriteConditions } from '../../native/ops.js'
import { Presence, Ttl, Version } from '../../native/protocol.js'
import {
  boolean,
  checkOptions,
  duration,
  invalidOption,
  orNull,
  rule,
  type Rules,
  whole,
} from '../../util/options.js'
import { storeVersionRule } from '../versions/steps.js'
import type { DeleteOptions, InsertOptions, PutOptions, TtlOptions } from './types.js'

const moment = rule('milliseconds since the Unix epoch', duration.accepts)

export const ttlRules: Rules<TtlOptions> = { ttl: orNull(duration), expiresAt: moment }
export const insertRules: Rules<InsertOptions> = { ...ttlRules, storeVersion: storeVersionRule }
export const putRules: Rules<PutOptions> = { ...insertRules, ifVersion: orNull(whole) }
export const deleteRules: Rules<DeleteOptions> = { mustExist: boolean, ifVersion: orNull(whole) }

export function conditionsOf<Options extends PutOptions>(
  call: string,
  options: Options | undefined,
  rules: Rules<Options>,
  defaultTtl: number,
): WriteConditions {
  if (options === undefined) return { presence: Presence.Any, version: Version.Any, ttl: defaultTtl }
  checkOptions(call, options, rules)
  return {
    presence: Presence.Any,
    version: expectedVersion(options.ifVersion),
    ttl: ttlOf(options, defaultTtl),
    storeVersion: options.storeVersion,
  }
}

function ttlOf({ ttl, expiresAt }: TtlOptions, byDefault: number): number {
  if (expiresAt === undefined) return ttl === undefined ? byDefault : (ttl ?? Ttl.Endless)
  if (ttl !== undefined) throw invalidOption('ttl and expiresAt both say when a record ends; pass one')
  return Ttl.Until - expiresAt
}
