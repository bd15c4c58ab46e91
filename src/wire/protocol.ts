/** Message type bytes, named as in the protocol manual. */

const code = (letter: string): number => letter.charCodeAt(0);

export const Frontend = {
  Bind: code('B'),
  Close: code('C'),
  CopyData: code('d'),
  CopyDone: code('c'),
  CopyFail: code('f'),
  Describe: code('D'),
  Execute: code('E'),
  Flush: code('H'),
  FunctionCall: code('F'),
  Parse: code('P'),
  PasswordMessage: code('p'),
  Query: code('Q'),
  Sync: code('S'),
  Terminate: code('X'),
} as const;

export const Backend = {
  Authentication: code('R'),
  BackendKeyData: code('K'),
  BindComplete: code('2'),
  CloseComplete: code('3'),
  CommandComplete: code('C'),
  CopyBothResponse: code('W'),
  CopyData: code('d'),
  CopyDone: code('c'),
  CopyInResponse: code('G'),
  CopyOutResponse: code('H'),
  DataRow: code('D'),
  EmptyQueryResponse: code('I'),
  ErrorResponse: code('E'),
  NegotiateProtocolVersion: code('v'),
  NoData: code('n'),
  NoticeResponse: code('N'),
  NotificationResponse: code('A'),
  ParameterDescription: code('t'),
  ParameterStatus: code('S'),
  ParseComplete: code('1'),
  PortalSuspended: code('s'),
  ReadyForQuery: code('Z'),
  RowDescription: code('T'),
} as const;

/** What a Describe or Close names. */
export const Target = { Statement: code('S'), Portal: code('P') } as const;

export const Format = { Text: 0, Binary: 1 } as const;

/** The type byte and the length word that open every message. */
export const HEADER_BYTES = 5;

/** Zero codes mean text, one code applies to every value, and otherwise each value has its own. */
export function formatAt(formats: readonly number[], index: number): number {
  return formats.length === 0 ? Format.Text : formats[formats.length === 1 ? 0 : index];
}
