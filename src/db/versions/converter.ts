// Converts the records of one table between the shape that is stored and the handle's own.
import { isDeepStrictEqual } from 'node:util'
import type { Coder } from '../../encoding/codec/index.js'
import { readKey, showKey } from '../../encoding/key/index.js'
import type { RawValue } from '../../native/ops.js'
import { isPlain } from '../../util/clone.js'
import { CairnError, type ErrorCode, messageOf } from '../../util/errors.js'
import { isObject } from '../../util/options.js'
import { StepFailure, type Steps } from './steps.js'

export class Converter {
  constructor(
    readonly store: string,
    readonly steps: Steps,
    readonly coder: Coder,
  ) {}

  /** A decoded value of version `from`, in the handle's shape. */
  upgrade(value: unknown, from: number, key: () => Buffer): unknown {
    const { steps } = this
    if (steps.isAny) return value
    if (from > steps.version) throw this.tooOld(from)
    try {
      return steps.upgrade(value, from)
    } catch (failure) {
      throw this.#refusal('UPGRADE_FAILED', key(), failure, 'mend upgrade, or overwrite the record')
    }
  }

  /** Like `upgrade`, and encodes the result. */
  upgradeRaw(value: unknown, from: number, key: () => Buffer): RawValue {
    const upgraded = this.upgrade(value, from, key)
    try {
      return this.encode(upgraded, this.steps.version)
    } catch (failure) {
      throw this.#refusal('UPGRADE_FAILED', key(), failure, 'have upgrade give what the codec can store')
    }
  }

  /** A value in the handle's shape as version `to` has it, if upgrading that gives the same value back. */
  downgradeRaw(own: RawValue, to: number, key: () => Buffer): RawValue {
    const { steps } = this
    try {
      const old = this.encode(steps.downgrade(this.#decode(own), to), to)
      const back = this.encode(steps.upgrade(this.#decode(old), to), steps.version)
      if (back.dictionary === own.dictionary && back.bytes.equals(own.bytes)) return old
      const path = firstDifference(this.#decode(own), this.#decode(back))
      if (!path) return old
      const what = path.length > 0 ? `the field ${path.join('.')}` : 'the value'
      throw new StepFailure(`downgrade and then upgrade do not give back ${what}`)
    } catch (failure) {
      const remedy = `write only what version ${to} can hold until upgradeAll has run, or have both steps carry it`
      throw this.#refusal('DOWNGRADE_FAILED', key(), failure, remedy)
    }
  }

  /** A copy of a value in the handle's shape, as a reader of version `to` would get it. */
  asVersion(value: unknown, to: number): unknown {
    const { steps } = this
    return this.#decode(this.encode(steps.downgrade(this.#decode(this.encode(value, steps.version)), to), to))
  }

  encode(value: unknown, storeVersion: number): RawValue {
    const { coder } = this
    return { bytes: Buffer.from(coder.encode(value)), dictionary: coder.dictionary, storeVersion }
  }

  /** The error for a handle whose store has moved on to `current`. */
  tooOld(current: number): CairnError {
    const { store, steps } = this
    return new CairnError(
      'STORE_UPGRADED',
      `store ${JSON.stringify(store)} has moved to version ${current}, and this code has version ${steps.version}; deploy code of version ${current} or later`,
      { store },
    )
  }

  #decode({ bytes, dictionary }: RawValue): unknown {
    return this.coder.decode(bytes, 0, bytes.length, dictionary)
  }

  #refusal(code: ErrorCode, encodedKey: Buffer, failure: unknown, remedy: string): CairnError {
    const { store } = this
    const key = readKey(encodedKey, 0, encodedKey.length)
    const action = code === 'UPGRADE_FAILED' ? 'upgraded' : 'written for older code'
    return new CairnError(
      code,
      `key ${showKey(key)} in ${JSON.stringify(store)} cannot be ${action} (${messageOf(failure)}); ${remedy}`,
      { cause: failure instanceof StepFailure ? failure.cause : failure, store, key },
    )
  }
}

/** The path at which two decoded values differ. A field that is `undefined` counts as missing. */
function firstDifference(a: unknown, b: unknown): string[] | undefined {
  const areLists = Array.isArray(a) && Array.isArray(b) && a.length === b.length
  if (!areLists && !(isObject(a) && isPlain(a) && isObject(b) && isPlain(b)))
    return isDeepStrictEqual(a, b) ? undefined : []
  const [first, second] = [a, b].map((fields) => new Map<string, unknown>(Object.entries(fields as object)))
  for (const name of new Set([...first.keys(), ...second.keys()])) {
    const path = firstDifference(first.get(name), second.get(name))
    if (path) return [name, ...path]
  }
  return undefined
}
