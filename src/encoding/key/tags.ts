// The first byte of each encoded part, as in FoundationDB tuples. These are stored: never renumber them.

export const BYTES = 0x01
export const STRING = 0x02
export const LONG_NEGATIVE = 0x0b
/** Integers of 1 to 8 bytes add their size to this tag, or subtract it when negative. */
export const ZERO = 0x14
export const LONG_POSITIVE = 0x1d
export const DOUBLE = 0x21
export const FALSE = 0x26
export const TRUE = 0x27
/** In index values only. FoundationDB leaves this tag to applications. */
export const DATE = 0x40

/** Follows a zero that is content, not a terminator. It sorts after every tag. */
export const ESCAPE = 0xff
