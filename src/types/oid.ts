/** The oids of built-in types, which are the same in every database and version. */
export const Oid = {
  bool: 16,
  name: 19,
  int8: 20,
  int2: 21,
  int4: 23,
  text: 25,
  oid: 26,
  tid: 27,
  float4: 700,
  float8: 701,
  unknown: 705,
  bpchar: 1042,
  varchar: 1043,
  date: 1082,
  time: 1083,
  timestamp: 1114,
  timestamptz: 1184,
  numeric: 1700,
  regclass: 2205,
  uuid: 2950,
  tsvector: 3614,
  tsquery: 3615,

  boolArray: 1000,
  nameArray: 1003,
  int8Array: 1016,
  int2Array: 1005,
  int4Array: 1007,
  textArray: 1009,
  oidArray: 1028,
  tidArray: 1010,
  float4Array: 1021,
  float8Array: 1022,
  bpcharArray: 1014,
  varcharArray: 1015,
  dateArray: 1182,
  timeArray: 1183,
  timestampArray: 1115,
  timestamptzArray: 1185,
  numericArray: 1231,
  regclassArray: 2210,
  uuidArray: 2951,
  tsvectorArray: 3643,
  tsqueryArray: 3645,
} as const;

/** Objects from here on are not built in. */
export const FIRST_USER_OID = 16384;

const BY_NAME = new Map<string, number>(Object.entries(Oid));
const ARRAYS = new Map<number, number>();
const ELEMENTS = new Map<number, number>();
for (const [name, element] of BY_NAME) {
  const array = BY_NAME.get(`${name}Array`);
  if (array === undefined) continue;
  ARRAYS.set(element, array);
  ELEMENTS.set(array, element);
}

/** The array type of one of the types above. */
export function arrayOf(element: number): number | undefined {
  return ARRAYS.get(element);
}

/** The element type of one of the array types above. */
export function elementOf(array: number): number | undefined {
  return ELEMENTS.get(array);
}
