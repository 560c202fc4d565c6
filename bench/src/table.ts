import { STORES } from './stores/index.js'
import { isComparedWith, type Summary } from './summary.js'

function figure(value: number | undefined): string {
  return value?.toLocaleString('en-US', { maximumSignificantDigits: 3 }) ?? '-'
}

/** A Markdown table that also reads well in a terminal. */
export function render({ records, serverRecords, runs, seconds, machine, stores, lines }: Summary): string {
  const names = Object.keys(stores)
  const compared = names.filter((store) => names.some((other) => isComparedWith(store, other)))
  const header = [
    'Row',
    'Unit',
    ...names,
    ...compared.map((store) => `${store} / ${STORES[store].rival ?? 'best'}`),
  ]
  const body = lines.map((line) => [
    line.label,
    line.unit,
    ...names.map((store) => figure(line.medians[store])),
    ...compared.map((store) => line.ratios[store]?.toFixed(2) ?? '-'),
  ])
  const widths = header.map((_, column) => Math.max(...[header, ...body].map((row) => row[column].length)))
  const isText = (column: number): boolean => column < 2
  const rule = widths.map((width, column) => (isText(column) ? '-' : ':').padStart(width, '-'))
  const pad = (cell: string, column: number): string =>
    isText(column) ? cell.padEnd(widths[column]) : cell.padStart(widths[column])

  return [
    ...[header, rule, ...body].map((row) => `| ${row.map(pad).join(' | ')} |`),
    '',
    ...(compared.length > 0
      ? ['Above 1, a ratio favours cairnkv. "best" is the best embedded peer on the row.']
      : []),
    ...(names.some((store) => STORES[store].onServer)
      ? [
          `On PostgreSQL: ${serverRecords.toLocaleString('en-US')} records, a server on this machine with fsync on, and its memory not counted`,
        ]
      : []),
    `${records.toLocaleString('en-US')} records, ${seconds} s a timed row, ${runs === 1 ? 'one run' : `median of ${runs} runs`}`,
    names.map((store) => `${store} ${stores[store]}`).join(', '),
    machine,
  ].join('\n')
}
