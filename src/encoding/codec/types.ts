/** Turns values into bytes and back. Both functions are synchronous. */
export interface Codec<Value> {
  /** Recorded in the store, which then refuses to open with a codec of another name. */
  name: string
  /** The result is copied at once, so its buffer may be reused. Throw to refuse the value. */
  encode(value: Value): Uint8Array
  /** `bytes` is a copy, which the result may keep. */
  decode(bytes: Uint8Array): Value
}

/** A built-in codec by name, or your own. */
export type CodecOption<Value> = 'msgpack' | 'json' | 'string' | 'bytes' | 'v8' | Codec<Value>

/** The shape tables of one store. */
export interface Dictionaries {
  /** Names a table by its content (never 0). It is committed with the first value that carries the name. */
  offer(content: Uint8Array): number
  find(name: number): Uint8Array | undefined
  /** The biggest table that the store has so far. */
  largest(): Uint8Array | undefined
}

/** A codec bound to one store. */
export interface Coder {
  /** The result is valid until the next `encode` of any coder. Throws `INVALID_VALUE` or `VALUE_TOO_LARGE`. */
  encode(value: unknown): Uint8Array
  /** The table that the last `encode` used, or 0. */
  dictionary: number
  /** The result never aliases `source`. May throw anything. */
  decode(source: Buffer, start: number, end: number, dictionary: number): unknown
}
