const FIRST_BYTES = 256 << 10

/** A buffer that is used again for each frame. A new one for each would pile up until the next collection. */
export class FrameBuffer {
  #buffer = Buffer.allocUnsafeSlow(FIRST_BYTES)
  length = 0

  /** Valid until the next `append`. */
  get bytes(): Buffer {
    return this.#buffer.subarray(0, this.length)
  }

  append(bytes: Uint8Array): this {
    const length = this.length + bytes.length
    if (length > this.#buffer.length) {
      const grown = Buffer.allocUnsafeSlow(Math.max(length, 2 * this.#buffer.length))
      grown.set(this.bytes)
      this.#buffer = grown
    }
    this.#buffer.set(bytes, this.length)
    this.length = length
    return this
  }

  clear(): this {
    this.length = 0
    return this
  }
}
