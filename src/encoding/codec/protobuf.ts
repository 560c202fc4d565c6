import { CairnError } from '../../util/errors.js'
import { typeName } from './encode-failure.js'
import type { Codec } from './types.js'

/** What `protobuf` needs of a protobufjs message type, whether reflected or generated. */
export interface ProtobufType {
  /** Becomes part of the codec's name. */
  readonly fullName?: string
  /** Says what is wrong with a value, before it is encoded. */
  verify(message: never): string | null
  encode(message: never): { finish(): Uint8Array }
  decode(bytes: Uint8Array): unknown
  toObject(message: never): object
}

const METHODS = ['verify', 'encode', 'decode', 'toObject'] as const

/**
 * A codec for one protobufjs message type. Values are verified before they are encoded, and come back as
 * plain objects.
 *
 * @example
 * const users = await db.store('users', { codec: protobuf<User>(root.lookupType('app.User')) })
 */
export function protobuf<Value extends object = Record<string, unknown>>(type: ProtobufType): Codec<Value> {
  const missing = METHODS.find((method) => typeof type?.[method] !== 'function')
  if (missing !== undefined) {
    throw new CairnError(
      'INVALID_OPTION',
      `the argument of protobuf() has no ${missing} method; pass a message type, such as root.lookupType('app.User')`,
    )
  }
  const fullName = typeof type.fullName === 'string' ? type.fullName.replace(/^\./, '') : ''
  return {
    name: fullName === '' ? 'protobuf' : `protobuf:${fullName}`,
    encode(value) {
      // verify takes any object for a message with no fields set, an array or a Map included.
      const problem =
        typeName(value) === 'Object' ? type.verify(value as never) : `object expected, not ${typeName(value)}`
      if (problem) throw new TypeError(`${problem}; make the value match the message type`)
      return type.encode(value as never).finish()
    },
    decode(bytes) {
      const message = type.decode(Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length))
      return type.toObject(message as never) as Value
    },
  }
}
