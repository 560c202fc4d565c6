export { adminHandler } from './handler.js'
export { collectMetrics } from './metrics.js'

export type { MetricsOptions, MetricsRegistry } from './metrics.js'
export type { AdminHandler, AdminOptions, AdminRequest, ResetEvent } from './types.js'
