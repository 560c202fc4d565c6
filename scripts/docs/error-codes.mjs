// Checks that the tables of the errors page have each member of `ErrorCode` once, and nothing else.

/**
 * @param {import('./markdown.mjs').Page} page
 * @param {string} errorCode The declaration of the type.
 * @returns {string[]} The problems.
 */
export function checkErrorCodes({ path, prose }, errorCode) {
  const codes = [...errorCode.matchAll(/['"](\w+)['"]/g)].map(([, code]) => code)
  const missing = new Set(codes)
  const problems = []
  for (const { line, text } of prose) {
    const firstCell = /^\|([^|]*)/.exec(text)?.[1] ?? ''
    for (const [, code] of firstCell.matchAll(/`(\w+)`/g)) {
      if (missing.delete(code)) continue
      problems.push(
        `${path}:${line}: ${code} is ${codes.includes(code) ? 'listed twice' : 'not an ErrorCode'}`,
      )
    }
  }
  return [...problems, ...[...missing].map((code) => `${path}: ${code} is not listed`)]
}
