// Writes MessagePack tokens into a buffer that grows up to the value limit.

import limits from '../../../../limits.json'
import { EncodeFailure } from '../encode-failure.js'
import { MARK, UTF16 } from './tagged.js'

/** Byte 0 is reserved for `MARK`. Whether the value needs it is known only at the end. */
const START = 1
/** Room for any one token, so that each token needs one capacity check. `finish` checks the exact limit. */
const TOKEN_BYTES = 16
const MAX_BYTES = START + limits.valueBytes + 2 * TOKEN_BYTES
/** A bigger buffer is dropped after the value that needed it. */
const MAX_RETAINED_BYTES = 1024 * 1024
/** Up to this length, a loop in JavaScript beats the call into Node. */
const SHORT_STRING = 64
/** Results below this size reuse a cached view, since making a view costs as much as encoding a small value. */
const CACHED_VIEW_BYTES = 512
const BYTE_ORDER_MARK = 0xfeff

/** Whether any reader gets `text` back from UTF-8. Some drop a leading byte order mark. */
export function survivesUtf8(text: string): boolean {
  return text.charCodeAt(0) !== BYTE_ORDER_MARK && text.isWellFormed()
}

export class TokenBuffer {
  #bytes: Buffer
  #view: DataView
  #memory: ArrayBufferLike
  #retained: Buffer
  /** Views of `#memory`, indexed by `2 * size + start`. */
  readonly #cachedViews = Array.from<Uint8Array | undefined>({ length: 2 * CACHED_VIEW_BYTES })
  #at = START
  #tagged = false

  constructor() {
    this.#retained = this.#bytes = Buffer.allocUnsafeSlow(4096)
    this.#memory = this.#bytes.buffer
    this.#view = new DataView(this.#memory)
  }

  /** What was written. It stays valid until the next write. */
  finish(): Uint8Array {
    const start = this.#tagged ? 0 : START
    const size = this.#at - start
    if (size > limits.valueBytes) throw EncodeFailure.tooLarge()
    this.#bytes[0] = MARK
    if (size >= CACHED_VIEW_BYTES) return new Uint8Array(this.#memory, start, size)
    return (this.#cachedViews[2 * size + start] ??= new Uint8Array(this.#memory, start, size))
  }

  reset(): void {
    this.#at = START
    this.#tagged = false
    if (this.#bytes !== this.#retained) this.#use(this.#retained)
  }

  byte(byte: number): void {
    this.#reserve(0)
    this.#bytes[this.#at++] = byte
  }

  number(value: number): void {
    this.#reserve(0)
    const at = this.#at
    if (value >>> 0 === value && (value !== 0 || 1 / value > 0)) {
      // 0x40 to 0x7f, small integers in plain MessagePack, are shape numbers here.
      if (value < 0x40) this.#bytes[this.#at++] = value
      else this.#sized(0xcc, value)
    } else if ((value | 0) !== value || value === 0) {
      this.#bytes[at] = 0xcb
      this.#view.setFloat64(at + 1, value)
      this.#at = at + 9
    } else if (value >= -0x20) {
      this.#bytes[this.#at++] = value
    } else if (value >= -0x80) {
      this.#head8(0xd0, value)
    } else if (value >= -0x8000) {
      this.#head16(0xd1, value)
    } else {
      this.#head32(0xd2, value)
    }
  }

  int64(value: bigint): void {
    this.byte(0xd3)
    this.#view.setBigInt64(this.#at, value)
    this.#at += 8
  }

  string(text: string): void {
    const length = text.length
    if (length > SHORT_STRING) return this.#anyString(text)
    this.#reserve(length)
    const bytes = this.#bytes
    const body = this.#at + (length < 0x20 ? 1 : 2)
    for (let i = 0; i < length; i++) {
      const unit = text.charCodeAt(i)
      if (unit >= 0x80) return this.#shortString(text)
      bytes[body + i] = unit
    }
    this.#stringHead(length)
    this.#at = body + length
  }

  binary(bytes: Uint8Array): void {
    this.#reserve(bytes.length)
    this.#sized(0xc4, bytes.length)
    if (bytes.length > 0) this.#bytes.set(bytes, this.#at)
    this.#at += bytes.length
  }

  arrayHead(length: number): void {
    this.#containerHead(0x90, 0xdc, length)
  }

  mapHead(size: number): void {
    this.#containerHead(0x80, 0xde, size)
  }

  /** Opens a tagged value, which the next `items` values complete. */
  tag(tag: number, items: number): void {
    this.#tagged = true
    this.arrayHead(2 + items)
    this.#bytes[this.#at++] = MARK
    this.#bytes[this.#at++] = tag
  }

  #shortString(text: string): void {
    let size = text.length
    for (let i = 0; i < text.length; i++) {
      const unit = text.charCodeAt(i)
      // Surrogates and the byte order mark, which may need a tag, lie above this.
      if (unit >= 0xd800) return this.#anyString(text)
      if (unit >= 0x80) size += unit < 0x800 ? 1 : 2
    }
    this.#reserve(size)
    this.#stringHead(size)
    const bytes = this.#bytes
    let at = this.#at
    for (let i = 0; i < text.length; i++) {
      const unit = text.charCodeAt(i)
      if (unit >= 0x800) {
        bytes[at++] = 0xe0 | (unit >> 12)
        bytes[at++] = 0x80 | ((unit >> 6) & 0x3f)
      } else if (unit >= 0x80) {
        bytes[at++] = 0xc0 | (unit >> 6)
      }
      bytes[at++] = unit < 0x80 ? unit : 0x80 | (unit & 0x3f)
    }
    this.#at = at
  }

  #anyString(text: string): void {
    // Every unit takes a byte at least, so this refuses a huge string without reading it.
    if (this.#at + text.length > MAX_BYTES) throw EncodeFailure.tooLarge()
    const utf8 = survivesUtf8(text)
    const size = utf8 ? Buffer.byteLength(text) : 2 * text.length
    if (!utf8) this.tag(UTF16, 1)
    this.#reserve(size)
    if (utf8) this.#stringHead(size)
    else this.#sized(0xc4, size)
    this.#at += this.#bytes.write(text, this.#at, size, utf8 ? 'utf8' : 'utf16le')
  }

  #stringHead(size: number): void {
    if (size < 0x20) this.#bytes[this.#at++] = 0xa0 | size
    else this.#sized(0xd9, size)
  }

  #containerHead(small: number, wide: number, count: number): void {
    // Every item takes a byte at least, so this refuses a huge sparse array without walking it.
    this.#reserve(count)
    if (count < 0x10) this.#bytes[this.#at++] = small | count
    else if (count < 0x10000) this.#head16(wide, count)
    else this.#head32(wide + 1, count)
  }

  /** Integers, strings and binaries each have three tokens in a row, for 8, 16 and 32 bits. */
  #sized(token: number, size: number): void {
    if (size < 0x100) this.#head8(token, size)
    else if (size < 0x10000) this.#head16(token + 1, size)
    else this.#head32(token + 2, size)
  }

  #head8(token: number, value: number): void {
    this.#bytes[this.#at] = token
    this.#bytes[this.#at + 1] = value
    this.#at += 2
  }

  #head16(token: number, value: number): void {
    this.#bytes[this.#at] = token
    this.#view.setUint16(this.#at + 1, value)
    this.#at += 3
  }

  #head32(token: number, value: number): void {
    this.#bytes[this.#at] = token
    this.#view.setUint32(this.#at + 1, value)
    this.#at += 5
  }

  /** Makes room for one token and `size` more bytes. */
  #reserve(size: number): void {
    const needed = this.#at + size + TOKEN_BYTES
    if (needed > this.#bytes.length) this.#grow(needed)
  }

  #grow(needed: number): void {
    if (needed > MAX_BYTES) throw EncodeFailure.tooLarge()
    const grown = Buffer.allocUnsafeSlow(Math.min(MAX_BYTES, needed + this.#bytes.length))
    this.#bytes.copy(grown, 0, 0, this.#at)
    if (grown.length <= MAX_RETAINED_BYTES) this.#retained = grown
    this.#use(grown)
  }

  #use(bytes: Buffer): void {
    this.#cachedViews.fill(undefined)
    this.#bytes = bytes
    this.#memory = bytes.buffer
    this.#view = new DataView(this.#memory)
  }
}
