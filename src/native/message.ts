import { KEY_ROOM, writeKey } from '../encoding/key/write.js'
import { Layout, type Mode, type Request } from './protocol.js'

/** Bytes with a view for reading the numbers in them. */
export class Bytes {
  readonly view: DataView

  constructor(readonly buffer: Buffer) {
    this.view = new DataView(buffer.buffer, buffer.byteOffset, buffer.length)
  }
}

/** The last buffer that a message grew into. Large writes in a row share it, until it is collected. */
let outgrown: WeakRef<Bytes> | undefined

function roomFor(bytes: number, doubled: number): Bytes {
  const last = outgrown?.deref()
  outgrown = undefined
  if (last && last.buffer.length >= bytes) return last
  return new Bytes(Buffer.allocUnsafeSlow(Math.max(bytes + KEY_ROOM, doubled)))
}

/** A request that is being written. It starts in `home`, and moves out if it outgrows that. */
export class Message {
  buffer: Buffer
  view: DataView
  length = 0
  #grown: Bytes | undefined

  constructor(readonly home: Bytes) {
    this.buffer = home.buffer
    this.view = home.view
  }

  begin(kind: Request, mode: Mode, handle: number): this {
    this.shrink()
    this.buffer[0] = kind
    this.buffer[1] = mode
    this.view.setUint32(2, handle, true)
    this.length = Layout.HeaderBytes
    return this
  }

  /** Lets go of the larger buffer that it may have moved to. */
  shrink(): void {
    if (this.#grown === undefined) return
    outgrown = new WeakRef(this.#grown)
    this.#grown = undefined
    this.buffer = this.home.buffer
    this.view = this.home.view
  }

  u8(value: number): this {
    this.#reserve(1)
    this.buffer[this.length++] = value
    return this
  }

  flag(value: boolean): this {
    return this.u8(value ? 1 : 0)
  }

  u32(value: number): this {
    this.#reserve(4)
    this.view.setUint32(this.length, value, true)
    this.length += 4
    return this
  }

  f64(value: number): this {
    this.#reserve(8)
    this.view.setFloat64(this.length, value, true)
    this.length += 8
    return this
  }

  raw(bytes: Uint8Array): this {
    this.#reserve(bytes.length)
    this.buffer.set(bytes, this.length)
    this.length += bytes.length
    return this
  }

  /** Bytes behind their length. */
  bytes(bytes: Uint8Array): this {
    return this.u32(bytes.length).raw(bytes)
  }

  json(value: unknown): this {
    return this.bytes(Buffer.from(JSON.stringify(value)))
  }

  /** `prefix` and then the encoding of `key`, behind their length. */
  key(prefix: Buffer, key: unknown): this {
    this.#reserve(4 + prefix.length + KEY_ROOM)
    const start = this.length + 4
    if (prefix.length > 0) this.buffer.set(prefix, start)
    this.length = writeKey(this.buffer, start + prefix.length, key, prefix.length)
    this.view.setUint32(start - 4, this.length - start, true)
    return this
  }

  /** A copy of what follows the header, for a request that must wait. */
  copyBody(): Buffer {
    return Buffer.from(this.buffer.subarray(Layout.HeaderBytes, this.length))
  }

  #reserve(bytes: number): void {
    if (this.length + bytes > this.buffer.length) this.#grow(this.length + bytes)
  }

  #grow(needed: number): void {
    const grown = (this.#grown = roomFor(needed, 2 * this.buffer.length))
    this.buffer.copy(grown.buffer, 0, 0, this.length)
    this.buffer = grown.buffer
    this.view = grown.view
  }
}

const SPARE_BYTES = 256 << 10
let spare: Message | undefined

/** Lends a message of its own to work that runs user code, and so perhaps other requests, while it writes. */
export function withOwnMessage<T>(work: (message: Message) => T): T {
  const message = spare ?? new Message(new Bytes(Buffer.allocUnsafeSlow(SPARE_BYTES)))
  spare = undefined
  try {
    return work(message)
  } finally {
    message.shrink()
    spare = message
  }
}
