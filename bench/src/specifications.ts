// Real JSON documents: the descriptions of AWS resources and of their property types, with their prose.
// They are from @aws-cdk/aws-service-spec, by Amazon Web Services, licensed under Apache-2.0.
import { readFileSync } from 'node:fs'
import { gunzipSync } from 'node:zlib'

const SOURCE = new URL('../node_modules/@aws-cdk/aws-service-spec/db.json.gz', import.meta.url)
const LEAST_BYTES = 1000
const MOST_BYTES = 10_000

type Tables = Record<'resource' | 'typeDefinition', { entities: { $id: string }[] }>

/** The JSON text of each document of 1 to 10 KB. No two are equal, since repeats would flatter a dictionary. */
export function readSpecifications(): string[] {
  const { schema }: { schema: Tables } = JSON.parse(gunzipSync(readFileSync(SOURCE)).toString())
  const texts = [...schema.resource.entities, ...schema.typeDefinition.entities]
    // The source's own serial number would hide a repeat.
    .map((entity) => JSON.stringify({ ...entity, $id: undefined }))
    .filter((text) => Buffer.byteLength(text) >= LEAST_BYTES && Buffer.byteLength(text) <= MOST_BYTES)
  return [...new Set(texts)]
}
