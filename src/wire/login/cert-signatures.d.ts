declare module 'pg/lib/crypto/cert-signatures.js' {
  const certificates: { signatureAlgorithmHashFromCertificate(der: Buffer): string };
  export default certificates;
}
