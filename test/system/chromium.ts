import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { chromium, type Browser } from 'playwright-core';

const NAMES = ['chromium', 'chromium-browser', 'google-chrome'];

/** Starts the browser that `TIDBIT_TEST_CHROMIUM` names, or else the one on the PATH. */
export function launchChromium(): Promise<Browser> {
  const candidates = (process.env.PATH ?? '')
    .split(delimiter)
    .flatMap((place) => NAMES.map((name) => join(place, name)));
  const executablePath = process.env.TIDBIT_TEST_CHROMIUM ?? candidates.find(existsSync);
  if (!executablePath) throw new Error('no Chromium on the PATH: see test/system/packages.txt');
  const args = [
    '--disable-gpu',
    '--disable-quic',
    '--disable-background-networking',
    '--disable-component-update',
    '--disable-sync',
  ];
  return chromium.launch({ executablePath, args });
}
