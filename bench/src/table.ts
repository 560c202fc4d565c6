import { isOurs, type Summary } from './summary.js'

function figure(value: number | undefined): string {
  return value?.toLocaleString('en-US', { maximumSignificantDigits: 3 }) ?? '-'
}

/** A Markdown table that also reads well in a terminal. */
export function render({ records, runs, seconds, machine, stores, lines }: Summary): string {
  const names = Object.keys(stores)
  const compared = names.every(isOurs) ? [] : names.filter(isOurs)
  const header = ['Row', 'Unit', ...names, ...compared.map((store) => `${store} ratio`)]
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
      ? ['A ratio compares with the best peer on its row; above 1, cairnkv is better.']
      : []),
    `${records.toLocaleString('en-US')} records, ${seconds} s a timed row, ${runs === 1 ? 'one run' : `median of ${runs} runs`}`,
    names.map((store) => `${store} ${stores[store]}`).join(', '),
    machine,
  ].join('\n')
}
