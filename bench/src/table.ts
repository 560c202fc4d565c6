import { LONG_ROW } from './rows/writes.js'
import { STORES } from './stores/index.js'
import { isComparedWith, type Summary, type Verdict } from './summary.js'

export function figure(value: number | undefined): string {
  return value?.toLocaleString('en-US', { maximumSignificantDigits: 3 }) ?? '-'
}

/** What was measured, in one line. */
export function conditionsOf({ records, runs, seconds, cacheBytes }: Summary): string {
  return [
    `${records.toLocaleString('en-US')} records`,
    cacheBytes === undefined
      ? 'default options'
      : `${Math.round(cacheBytes / 2 ** 20).toLocaleString('en-US')} MiB of cache`,
    `${seconds} s a timed row (${figure(seconds * LONG_ROW)} s for concurrent writes)`,
    runs === 1 ? 'one run' : `median of ${runs} runs`,
  ].join(', ')
}

function verdictText({ store, least, peer, ratio }: Verdict): string {
  const target = `${store === 'cairnkv' ? '' : `${store} `}${least}${peer ? ` × ${peer}` : ''}`
  if (ratio === undefined) return `${target}: not measured`
  if (ratio >= least) return `${target}: met (${ratio.toFixed(2)})`
  // A near miss must not be rounded up to the target.
  return `${target}: MISSED (${Math.min(ratio, least - 0.01).toFixed(2)})`
}

/** The lines of a Markdown table that also reads well in a terminal. Figures are aligned to the right. */
export function markdownTable(header: string[], body: string[][], textColumns: string[]): string[] {
  const widths = header.map((_, column) => Math.max(2, ...[header, ...body].map((row) => row[column].length)))
  const isText = (column: number): boolean => textColumns.includes(header[column])
  const rule = widths.map((width, column) => (isText(column) ? '-' : ':').padStart(width, '-'))
  const pad = (cell: string, column: number): string =>
    isText(column) ? cell.padEnd(widths[column]) : cell.padStart(widths[column])
  return [header, rule, ...body].map((row) => `| ${row.map(pad).join(' | ')} |`)
}

export function render(summary: Summary): string {
  const { serverRecords, machine, stores, lines } = summary
  const names = Object.keys(stores)
  const compared = names.filter((store) => names.some((other) => isComparedWith(store, other)))
  const namesBest = lines.some((line) => line.bestPeer !== undefined)
  const hasTargets = lines.some((line) => line.verdicts?.length)
  const header = [
    'Row',
    'Unit',
    ...names,
    ...compared.map((store) => `${store} / ${STORES[store].rival ?? 'best'}`),
    ...(namesBest ? ['Best peer'] : []),
    ...(hasTargets ? ['Target'] : []),
  ]
  const body = lines.map((line) => [
    line.label,
    line.unit,
    ...names.map((store) => figure(line.medians[store])),
    ...compared.map((store) => line.ratios[store]?.toFixed(2) ?? '-'),
    ...(namesBest ? [line.bestPeer ?? '-'] : []),
    ...(hasTargets ? [line.verdicts?.map(verdictText).join('; ') ?? ''] : []),
  ])

  return [
    ...markdownTable(header, body, ['Row', 'Unit', 'Best peer', 'Target']),
    '',
    ...(compared.length > 0
      ? ['Above 1, a ratio favours cairnkv. "best" is the best embedded peer that ran the row.']
      : []),
    ...(names.some((store) => STORES[store].onServer)
      ? [
          `On PostgreSQL: ${serverRecords.toLocaleString('en-US')} records, a server on this machine with fsync on, and its memory not counted`,
        ]
      : []),
    conditionsOf(summary),
    names.map((store) => `${store} ${stores[store]}`).join(', '),
    machine,
  ].join('\n')
}
