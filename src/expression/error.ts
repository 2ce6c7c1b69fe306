/** A template, condition or expression that is broken, or that failed on its data. The message is for the author. */
export class ExpressionError extends Error {}
