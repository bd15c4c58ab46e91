/** Something that the operator has to put right. Its message is complete, and holds no password. */
export class ConfigError extends Error {
  override name = 'ConfigError';
}

/** Runs `read`, and puts `place` in front of its complaint. */
export function at<T>(place: string, read: () => T): T {
  try {
    return read();
  } catch (error) {
    throw error instanceof ConfigError ? new ConfigError(`${place}: ${error.message}`) : error;
  }
}
