// A store cannot hold `undefined`, so an edge without a payload holds `null`, and a payload cannot be `null`.
// Payloads are stored unwrapped, so that any handle can maintain an index on one of their fields.
import { isUint8Array } from 'node:util/types'
import {
  CairnError,
  type Codec,
  type CodecOption,
  type Description,
  type IndexOptions,
  type Key,
  type StandardSchema,
} from '../../db/index.js'
import { checkedOptions } from '../../util/checked-options.js'
import { anything, invalidOption, isObject, type Rules } from '../../util/options.js'

const NULL_REFUSED = 'a payload cannot be null; leave it out, or wrap it in an object'
const NOTHING = new Uint8Array(0)
const PRESENT = Uint8Array.of(1)

export function toStored(payload: unknown, store: string, key?: Key): unknown {
  if (payload === null) throw new CairnError('INVALID_VALUE', NULL_REFUSED, { store, key })
  return payload ?? null
}

export function fromStored(stored: unknown): unknown {
  return stored ?? undefined
}

const text: Codec<unknown> = {
  name: 'string',
  encode(value) {
    if (typeof value === 'string' && value.isWellFormed()) return Buffer.from(value)
    throw new TypeError('the payload is not a well-formed string; pass one, or use another codec')
  },
  decode: (bytes) => Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).toString(),
}

const raw: Codec<unknown> = {
  name: 'bytes',
  encode(value) {
    if (isUint8Array(value)) return value
    throw new TypeError('the payload is not a Uint8Array; pass one, or use another codec')
  },
  decode: (bytes) => bytes,
}

/** Wraps the codecs that cannot encode `null`. A malformed option is left for the store to refuse. */
export function storedCodec(option: CodecOption<unknown> | undefined): CodecOption<unknown> | undefined {
  if (option === 'string') return optional(text)
  if (option === 'bytes') return optional(raw)
  if (!isCustom(option)) return option
  if (option.name === text.name || option.name === raw.name)
    throw invalidOption(`'${option.name}' is a built-in codec; give the custom codec another name`)
  return optional(option)
}

/** The wrapped `'string'` or `'bytes'` codec of an existing relation, which the catalog knows only as a custom codec. */
export function rememberedCodec(earlier: Description | undefined): CodecOption<unknown> | undefined {
  return [text, raw].map(optional).find(({ name }) => name === earlier?.codec)
}

function isCustom(option: unknown): option is Codec<unknown> {
  const { name, encode, decode, toObject } = Object(option) as Record<string, unknown>
  // A bare protobufjs type has the same three members, and `toObject` too.
  if (typeof toObject === 'function') return false
  return (
    typeof name === 'string' && name !== '' && typeof encode === 'function' && typeof decode === 'function'
  )
}

/** Wraps a codec under a new name. No payload is zero bytes; a payload is a marker byte and the codec's bytes. */
function optional(codec: Codec<unknown>): Codec<unknown> {
  return {
    name: `${codec.name}?`,
    encode(value) {
      if (value === null) return NOTHING
      const bytes = codec.encode(value)
      return isUint8Array(bytes) ? Buffer.concat([PRESENT, bytes]) : bytes
    },
    decode: (bytes) => (bytes.length === 0 ? null : codec.decode(new Uint8Array(bytes.subarray(1)))),
  }
}

type ValidationResult = Awaited<ReturnType<StandardSchema['~standard']['validate']>>

/** Shows the schema `undefined` where the store has `null`. */
export function storedSchema(schema: StandardSchema | undefined): StandardSchema | undefined {
  if (typeof schema?.['~standard']?.validate !== 'function') return schema
  const store = (result: ValidationResult): ValidationResult => {
    if (result.issues) return result
    return result.value === null ? { issues: [{ message: NULL_REFUSED }] } : { value: result.value ?? null }
  }
  const validate = (stored: unknown): ValidationResult | Promise<ValidationResult> => {
    const result = schema['~standard'].validate(fromStored(stored))
    return 'then' in result ? result.then(store) : store(result)
  }
  return { '~standard': { validate } }
}

// The edge store checks the values.
const indexRules: Rules<IndexOptions<unknown>> = {
  on: anything,
  unique: anything,
  multi: anything,
  fold: anything,
  version: anything,
}

/** Keeps edges without a payload away from index functions. */
export function storedIndexes<Indexes>(indexes: Indexes): Indexes {
  if (!isObject(indexes)) return indexes
  const guard = (on: unknown, owner?: object): unknown =>
    typeof on === 'function'
      ? (stored: unknown): unknown => (stored === null ? undefined : on.call(owner, stored))
      : on
  const guarded = Object.entries(indexes).map(([name, index]) => {
    if (!isObject(index)) return [name, guard(index)]
    const options = checkedOptions(`index ${JSON.stringify(name)}`, index, indexRules)
    return [name, { ...options, on: guard(options.on, index) }]
  })
  return Object.fromEntries(guarded) as Indexes
}

/** Keeps edges without a payload away from the steps of `upgrade` and `downgrade`. */
export function storedSteps<Steps>(steps: Steps): Steps {
  if (!isObject(steps)) return steps
  const guard = (step: unknown): unknown =>
    typeof step === 'function'
      ? (stored: unknown): unknown => (stored === null ? null : step.call(steps, stored))
      : step
  return Object.fromEntries(Object.entries(steps).map(([version, step]) => [version, guard(step)])) as Steps
}
