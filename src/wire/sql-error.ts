/** An error that Tidbit itself reports to a client, with the fields of the server's own. */
export class SqlError extends Error {
  constructor(
    /** The SQLSTATE. */
    readonly code: string,
    message: string,
    readonly extra: { detail?: string; hint?: string } = {},
  ) {
    super(message);
    this.name = 'SqlError';
  }
}

export function protocolViolation(message: string, detail?: string): SqlError {
  return new SqlError('08P01', message, { detail });
}
