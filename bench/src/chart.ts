import { STORES } from './stores/index.js'
import type { Summary } from './summary.js'
import { conditionsOf } from './table.js'

const WIDTH = 880
const MARGIN = 20
const INDENT = 14
const PLOT_LEFT = 270
const PLOT_RIGHT = 660
const PLOT_TOP = 84
const RATIO_RIGHT = 730
const PEER_LEFT = 742
const LINE_HEIGHT = 22
const BAR_HEIGHT = 14
const MOST_TICKS = 8

// The chart has a background of its own, since a page's theme need not match the one that the image sees.
const STYLE = `
text { font: 13px system-ui, -apple-system, 'Segoe UI', Helvetica, Arial, sans-serif; fill: #1f2328 }
.title { font-size: 16px; font-weight: 600 } .note { font-size: 11px; fill: #59636e }
.page { fill: #ffffff } .grid { stroke: #d1d9e0 } .par { stroke: #1f2328 }
.ahead { fill: #0969da } .behind { fill: #bc4c00 }
@media (prefers-color-scheme: dark) {
  text { fill: #f0f6fc } .note { fill: #9198a1 }
  .page { fill: #0d1117 } .grid { stroke: #3d444d } .par { stroke: #f0f6fc }
  .ahead { fill: #4493f8 } .behind { fill: #db6d28 }
}`

interface Bar {
  label: string
  ratio: number
  peer: string
}

function escape(content: string): string {
  return content.replace(/[&<>"']/g, (mark) => `&#${mark.charCodeAt(0)};`)
}

function text(x: number, y: number, content: string, attributes = ''): string {
  return `<text x="${x}" y="${y}"${attributes && ` ${attributes}`}>${escape(content)}</text>`
}

function barsFor(store: string, { lines }: Summary): Bar[] {
  return lines.flatMap(({ label, ratios, bestPeer }) => {
    const ratio = ratios[store]
    const peer = STORES[store].rival ?? bestPeer
    return ratio && Number.isFinite(ratio) && peer ? [{ label, ratio, peer }] : []
  })
}

/** An SVG of the ratios of our first column that has any, on a log scale around 1. */
export function drawChart(summary: Summary): string {
  const store = Object.keys(summary.stores).find((name) => barsFor(name, summary).length > 0)
  if (store === undefined) throw new Error('--chart has no ratio to draw; measure cairnkv and a peer')
  const bars = barsFor(store, summary)
  const powers = bars.map(({ ratio }) => Math.log2(ratio))
  const low = Math.floor(Math.min(-1, ...powers))
  const high = Math.ceil(Math.max(1, ...powers))
  const xOf = (power: number): number =>
    Math.round(PLOT_LEFT + ((power - low) / (high - low)) * (PLOT_RIGHT - PLOT_LEFT))
  const bottom = PLOT_TOP + bars.length * LINE_HEIGHT
  const height = bottom + 56

  const step = Math.ceil((high - low) / MOST_TICKS)
  const grid: string[] = []
  for (let power = Math.ceil(low / step) * step; power <= high; power += step) {
    const x = xOf(power)
    const label = power < 0 ? `1/${2 ** -power}` : `${2 ** power}×`
    grid.push(
      `<path class="${power === 0 ? 'par' : 'grid'}" d="M${x} ${PLOT_TOP - 4}V${bottom}"/>`,
      text(x, PLOT_TOP - 10, label, 'class="note" text-anchor="middle"'),
    )
  }

  const rows = bars.flatMap(({ label, ratio, peer }, at) => {
    const top = PLOT_TOP + at * LINE_HEIGHT + (LINE_HEIGHT - BAR_HEIGHT) / 2
    const baseline = top + BAR_HEIGHT - 2
    const [left, right] = [xOf(0), xOf(powers[at])].sort((a, b) => a - b)
    return [
      text(MARGIN + (label.startsWith(' ') ? INDENT : 0), baseline, label.trim()),
      `<rect class="${ratio < 1 ? 'behind' : 'ahead'}" x="${left}" y="${top}" width="${Math.max(1, right - left)}" height="${BAR_HEIGHT}"/>`,
      text(RATIO_RIGHT, baseline, `${ratio.toFixed(2)}×`, 'text-anchor="end"'),
      text(PEER_LEFT, baseline, peer),
    ]
  })

  const title = `${store} against ${STORES[store].rival ?? 'the best peer on each line'}`
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${height}" viewBox="0 0 ${WIDTH} ${height}" role="img">`,
    `<title>${escape(title)}</title>`,
    `<style>${STYLE}\n</style>`,
    `<rect class="page" width="${WIDTH}" height="${height}" rx="6"/>`,
    text(MARGIN, 30, title, 'class="title"'),
    text(MARGIN, 48, `Right of 1×, ${store} is faster or smaller. The scale is logarithmic.`, 'class="note"'),
    ...grid,
    ...rows,
    text(MARGIN, bottom + 24, conditionsOf(summary), 'class="note"'),
    text(MARGIN, bottom + 40, summary.machine, 'class="note"'),
    '</svg>\n',
  ].join('\n')
}
