export * from './src/db/index.js'
