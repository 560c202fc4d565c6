// Reads the totals that the test runners print.
import { stripVTControlCharacters } from 'node:util'

/** @typedef {{ passed: number, failed: number, skipped: number }} Counts */

/**
 * @param {string} output
 * @param {RegExp} pattern Captures one number.
 */
function sum(output, pattern) {
  const matches = stripVTControlCharacters(output).matchAll(pattern)
  return [...matches].reduce((total, match) => total + Number(match[1]), 0)
}

/**
 * @param {string} output
 * @returns {Counts}
 */
export function cargoCounts(output) {
  return {
    passed: sum(output, /^test result: .* (\d+) passed;/gm),
    failed: sum(output, /^test result: .* (\d+) failed;/gm),
    skipped: sum(output, /^test result: .* (\d+) ignored;/gm),
  }
}

/**
 * @param {string} output
 * @returns {Counts}
 */
export function avaCounts(output) {
  const ticks = stripVTControlCharacters(output).match(/^ {2}[✔√] (?!\[expected fail\])/gm)
  return {
    // When anything fails, ava prints no total of passes, only a tick for each.
    passed: sum(output, /^ {2}(\d+) tests? passed$/gm) || (ticks?.length ?? 0),
    failed: sum(
      output,
      /^ {2}(\d+) (?:(?:test|hook)s? failed|tests? remained pending|uncaught exception|unhandled rejection)/gm,
    ),
    skipped: sum(output, /^ {2}(\d+) (?:tests? (?:skipped|todo)|known failures?)$/gm),
  }
}
