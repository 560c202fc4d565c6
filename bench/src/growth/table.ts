import { figure, markdownTable } from '../table.js'
import { GROWTH, type Growth, type GrowthLine } from './index.js'

const HEADER = [
  'Operation',
  'N',
  'CPU ms',
  'at 10 N',
  'Growth',
  'Expected',
  'Own MiB',
  'at 10 N',
  'Hold ms',
  'at 10 N',
  'Note at 10 N',
]

function cellsOf({ label, n, cost, outcomes }: GrowthLine): string[] {
  const [small, large] = outcomes
  return [
    label,
    n.toLocaleString('en-US'),
    ...outcomes.map(({ failure, cpuMs }) => failure ?? figure(cpuMs)),
    small.cpuMs && large.cpuMs ? (large.cpuMs / small.cpuMs).toFixed(1) : '-',
    String(cost === 'linear' ? GROWTH : 1),
    ...outcomes.map(({ memoryMiB }) => figure(memoryMiB)),
    ...outcomes.map(({ holdMs }) => holdMs?.toFixed(0) ?? '-'),
    large.note ?? '',
  ]
}

export function renderGrowth({ engine, lines }: Growth, machine: string): string {
  return [
    ...markdownTable(HEADER, lines.map(cellsOf), ['Operation', 'Note at 10 N']),
    '',
    'CPU time is that of all threads. Own memory is the peak without mapped files. A hold is the longest on the event loop.',
    `cairnkv on ${engine}, unless a line names its engine; one run`,
    machine,
  ].join('\n')
}
