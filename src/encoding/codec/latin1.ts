const { fromCharCode } = String

/** Up to this many bytes, building a string in JavaScript beats the call into Node. */
export const SHORT_TEXT = 24

/**
 * The `size` bytes of `s` from `i` on, at most `SHORT_TEXT`, each as one character.
 * One call for each length: spreading the bytes is slower, and joining pieces gives a rope.
 */
// prettier-ignore
export function latin1(s: Buffer, i: number, size: number): string {
  switch (size) {
    case 0: return ''
    case 1: return fromCharCode(s[i])
    case 2: return fromCharCode(s[i], s[i+1])
    case 3: return fromCharCode(s[i], s[i+1], s[i+2])
    case 4: return fromCharCode(s[i], s[i+1], s[i+2], s[i+3])
    case 5: return fromCharCode(s[i], s[i+1], s[i+2], s[i+3], s[i+4])
    case 6: return fromCharCode(s[i], s[i+1], s[i+2], s[i+3], s[i+4], s[i+5])
    case 7: return fromCharCode(s[i], s[i+1], s[i+2], s[i+3], s[i+4], s[i+5], s[i+6])
    case 8: return fromCharCode(s[i], s[i+1], s[i+2], s[i+3], s[i+4], s[i+5], s[i+6], s[i+7])
    case 9: return fromCharCode(s[i], s[i+1], s[i+2], s[i+3], s[i+4], s[i+5], s[i+6], s[i+7], s[i+8])
    case 10: return fromCharCode(s[i], s[i+1], s[i+2], s[i+3], s[i+4], s[i+5], s[i+6], s[i+7], s[i+8], s[i+9])
    case 11: return fromCharCode(s[i], s[i+1], s[i+2], s[i+3], s[i+4], s[i+5], s[i+6], s[i+7], s[i+8], s[i+9], s[i+10])
    case 12: return fromCharCode(s[i], s[i+1], s[i+2], s[i+3], s[i+4], s[i+5], s[i+6], s[i+7], s[i+8], s[i+9], s[i+10], s[i+11])
    case 13: return fromCharCode(s[i], s[i+1], s[i+2], s[i+3], s[i+4], s[i+5], s[i+6], s[i+7], s[i+8], s[i+9], s[i+10], s[i+11], s[i+12])
    case 14: return fromCharCode(s[i], s[i+1], s[i+2], s[i+3], s[i+4], s[i+5], s[i+6], s[i+7], s[i+8], s[i+9], s[i+10], s[i+11], s[i+12], s[i+13])
    case 15: return fromCharCode(s[i], s[i+1], s[i+2], s[i+3], s[i+4], s[i+5], s[i+6], s[i+7], s[i+8], s[i+9], s[i+10], s[i+11], s[i+12], s[i+13], s[i+14])
    case 16: return fromCharCode(s[i], s[i+1], s[i+2], s[i+3], s[i+4], s[i+5], s[i+6], s[i+7], s[i+8], s[i+9], s[i+10], s[i+11], s[i+12], s[i+13], s[i+14], s[i+15])
    case 17: return fromCharCode(s[i], s[i+1], s[i+2], s[i+3], s[i+4], s[i+5], s[i+6], s[i+7], s[i+8], s[i+9], s[i+10], s[i+11], s[i+12], s[i+13], s[i+14], s[i+15], s[i+16])
    case 18: return fromCharCode(s[i], s[i+1], s[i+2], s[i+3], s[i+4], s[i+5], s[i+6], s[i+7], s[i+8], s[i+9], s[i+10], s[i+11], s[i+12], s[i+13], s[i+14], s[i+15], s[i+16], s[i+17])
    case 19: return fromCharCode(s[i], s[i+1], s[i+2], s[i+3], s[i+4], s[i+5], s[i+6], s[i+7], s[i+8], s[i+9], s[i+10], s[i+11], s[i+12], s[i+13], s[i+14], s[i+15], s[i+16], s[i+17], s[i+18])
    case 20: return fromCharCode(s[i], s[i+1], s[i+2], s[i+3], s[i+4], s[i+5], s[i+6], s[i+7], s[i+8], s[i+9], s[i+10], s[i+11], s[i+12], s[i+13], s[i+14], s[i+15], s[i+16], s[i+17], s[i+18], s[i+19])
    case 21: return fromCharCode(s[i], s[i+1], s[i+2], s[i+3], s[i+4], s[i+5], s[i+6], s[i+7], s[i+8], s[i+9], s[i+10], s[i+11], s[i+12], s[i+13], s[i+14], s[i+15], s[i+16], s[i+17], s[i+18], s[i+19], s[i+20])
    case 22: return fromCharCode(s[i], s[i+1], s[i+2], s[i+3], s[i+4], s[i+5], s[i+6], s[i+7], s[i+8], s[i+9], s[i+10], s[i+11], s[i+12], s[i+13], s[i+14], s[i+15], s[i+16], s[i+17], s[i+18], s[i+19], s[i+20], s[i+21])
    case 23: return fromCharCode(s[i], s[i+1], s[i+2], s[i+3], s[i+4], s[i+5], s[i+6], s[i+7], s[i+8], s[i+9], s[i+10], s[i+11], s[i+12], s[i+13], s[i+14], s[i+15], s[i+16], s[i+17], s[i+18], s[i+19], s[i+20], s[i+21], s[i+22])
    default: return fromCharCode(s[i], s[i+1], s[i+2], s[i+3], s[i+4], s[i+5], s[i+6], s[i+7], s[i+8], s[i+9], s[i+10], s[i+11], s[i+12], s[i+13], s[i+14], s[i+15], s[i+16], s[i+17], s[i+18], s[i+19], s[i+20], s[i+21], s[i+22], s[i+23])
  }
}
