import * as v from "valibot";
import { type Link, topic } from "../../platform/bus/link.ts";
import { announceInBatches } from "../executions/news.ts";

const InquiryNews = v.object({ id: v.number(), created_by_execution: v.number(), status: v.string() });
export type InquiryNews = v.InferOutput<typeof InquiryNews>;

export const inquiryNews = topic("inquiries", v.array(InquiryNews), v.unknown());

export function announceInquiries(link: Link, news: InquiryNews[]): void {
  announceInBatches(link, inquiryNews, news);
}
